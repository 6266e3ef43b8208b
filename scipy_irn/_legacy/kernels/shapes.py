"""What values of f say of a measured Hessian, from best to worst."""

UNMEASURED = -1  # there is only an estimate
QUADRATIC = 0
INEXACT = 1  # f curves up, though not by as much as was measured
FLAT = 2  # along some direction it has no curvature, and does not fall
ROUGH = 3  # it has a kink, or is not finite
