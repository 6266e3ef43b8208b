"""The Hessian at the end of a run, for a caller who wants it as exact as can be."""

import numpy as np

from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from . import negligible
from .hessian import Hessian
from .remedies import MOST_RETURNS, Remedies
from .verify import MOST_MEASUREMENTS, Verifier
from .walks import Walker


def final_hessian(
    curvature: Curvature, remedies: Remedies, frame: Frame, was_singular: bool
) -> Hessian | None:
    """By central differences, at a point that need not be a minimum. None if it is not finite."""
    problem, known = curvature.problem, None
    remedies.returns = MOST_RETURNS  # so x stays where it is
    if was_singular and frame.widths is not None:
        # Stretched along a level valley, the frame would make its bend look like curvature.
        frame.calibrate(1.0 / frame.diagonal, frame.widths)
    verifier = Verifier(curvature, remedies, frame, MOST_MEASUREMENTS, is_final=True)
    while verifier.left and isinstance(found := verifier.verify(False), Hessian):
        if (known := found).is_regular:
            break
        floor = problem.precision.floor(problem.here, known.clear)
        walker = Walker(problem, known, negligible.tolerance(problem, floor, True))
        is_curved = walker.survey(stops_at_gain=False).is_curved
        # Negative curvature stays if f has it. Where f is level, it was an error of measurement.
        is_negative, is_curved = np.split(is_curved, [len(known.negative)])
        null = np.concatenate((known.negative[~is_negative], known.null))
        known = known._replace(null=null, negative=known.negative[is_negative])
        is_curved = np.append(is_negative[~is_negative], is_curved)
        if not verifier.must_measure_again(known, is_curved, may_give_up=True):
            return known.trusting(is_curved, problem)
    return known
