"""Every number of variables at which the method changes."""

# The BFGS matrix is dense up to the first, and limited in memory above it. With a gradient that
# happens at the second, as stored pairs then learn the scales of more for fewer calls.
FEW, FEW_WITH_GRADIENT = 32, 20
ALWAYS_MEASURED = FEW  # up to here, a success always rests on a measured Hessian
# Up to here, work on an n×n matrix is slight beside the Python around it. So a Hessian may be
# measured, a given one is factorised at every point, and a Krylov basis is reorthogonalised.
SMALL = 200

# Under constraints, a problem is *small* up to SMALL variables: its Hessian is then a dense matrix.
SPARSE_PAYS_FROM = 100  # but from here, sparse Newton steps are the quicker on many curved rows
# A Hessian with no pattern is dense up to these: the variables, and the rows and bounded variables.
DENSE_UP_TO, DENSE_LIMITS = 500, 300
FEW_ROWS = 500  # up to here, a small problem's Jacobian is dense too
SPARSE_FROM = 50  # up to here, finding a Jacobian's pattern would cost more calls than it saved
