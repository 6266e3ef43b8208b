"""Sources of curvature, the BFGS metrics, preconditioners, and the Krylov model at a point."""
