"""Sources of curvature, the BFGS metrics, and the preconditioners that they give."""
