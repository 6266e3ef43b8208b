"""Every number of variables at which the method changes."""

# The BFGS matrix is dense up to the first, and limited in memory above it. With a gradient that
# happens at the second, as stored pairs then learn the scales of more for fewer calls.
FEW, FEW_WITH_GRADIENT = 32, 20
ALWAYS_MEASURED = FEW  # up to here, a success always rests on a measured Hessian
# Up to here, work on an n×n matrix is slight beside the Python around it. So a Hessian may be
# measured, a given one is factorised at every point, and a Krylov basis is reorthogonalised.
SMALL = 200
