"""Names for the rows and slots of the Krylov kernels' arrays."""

# Rows of ``table``; column k belongs to Lanczos vector k.
DIAGONAL = 0  # of T
COUPLING = 1  # of vectors k - 1 and k in T; column 0 holds the norm of g
RESIDUAL_SIZE = 2  # infinity norm of what the product left outside the space
PIVOT = 3  # of T = LDLᵀ; 0 from the first one that is not positive
STRIDE = 4  # CG's step along its direction p
DIRECTION_SQUARE = 5  # p·p
OVERLAP = 6  # s·p, for the CG iterate s
STEP_SQUARE = 7  # s·s
CG_DECREASE = 8  # of the quadratic model at s
SOLUTION = 9  # y, the step in the Lanczos basis
SCRATCH = 10  # and the row after it
TABLE_ROWS = 12

# Rows of ``vectors``.
FREE = 0  # 1 where the variable may move, else 0
SCALING = 1  # the preconditioner's inverse diagonal, 0 where it may not
DIRECTION = 2  # p
DIRECTION_PRODUCT = 3  # H p
ITERATE = 4  # s
DUAL = 5  # from here on, a ring of the vectors M q

# Slots of ``state``: first the request, then the accuracy, then the answer.
SLOPE, RADIUS, LEAST_SHIFT = 0, 1, 2
FORCING, SHIFT_SHARE, STEP_SHARE, ENOUGH, PROGRESS, CEILING, LIMIT = 3, 4, 5, 6, 7, 8, 9
SHIFT, LENGTH, DESCENT, DECREASE, DIMENSION, FACTORISATIONS, SAMPLES = 10, 11, 12, 13, 14, 15, 16
ASYMMETRY = 17  # of H between the first two vectors, relative to T
SIZE, REPORT = 18, 19  # how many vectors the space has, and what its last judgement was
NEWEST = 20  # the slot of the preconditioner's latest pair
STATE_SLOTS = 21

# What a Krylov step reports.
GO_ON, BY_CG, BY_BASIS, INDEFINITE, NOT_FINITE = 0, 1, 2, 3, 4
