"""Each condition on a success can refuse it, whichever test gave it."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from scipy_irn import irn_hybrid
from scipy_irn._problem.endings import Status, Verdict
from scipy_irn._stopping import conditions
from scipy_irn._stopping.conditions import Grounds, Value, checked
from tests.support import basin

SUCCESS = Verdict(Status.SUCCESS, "Converged.")
SOUND = Grounds(Value(440.0, 1e-6), [Value(574.0, 1e-13), Value(440 - 1e-6, 1e-6)], False, True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"here": Value(17167.0, 5e4)}, "an earlier point was lower"),
        ({"here": Value(439.9, 0.1)}, "too noisy here"),
        ({"has_seen_curvature": False, "total_decrease": 2e-6}, "noise hides every change"),
        ({"violation": 3e7}, "drifted"),
        ({"has_unchecked_scales": True}, "`hess_inv0`"),
    ],
)
def test_each_condition(change, words):
    assert checked(SUCCESS, SOUND) is SUCCESS
    status, message, _ = checked(SUCCESS, SOUND._replace(**change))
    assert status == Status.STALLED
    assert words in message


@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(4), 1, 1)])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4}, {"tol": 1e-30}, {"ftol": 1e-3}])
def test_every_route_to_a_success_is_checked(monkeypatch, options, constraints):
    keywords = {"options": options, "constraints": constraints}
    assert basin().solve(irn_hybrid, "gradient", **keywords).success
    monkeypatch.setattr(conditions, "DRIFTED", -1.0)  # a condition that no point meets
    refused = basin().solve(irn_hybrid, "gradient", **keywords)
    assert not refused.success
    assert "drifted" in refused.message


@pytest.mark.parametrize("seed", range(40))
def test_no_success_hides_its_violation_in_a_drift_along_a_flat_face(seed):
    rng = np.random.default_rng(seed)
    row, times = rng.uniform(0.1, 1, 2 + seed % 4).round(1), rng.integers(2, 9)
    slope, limit = (times * row).round(1), LinearConstraint(row, 1, np.inf)
    result = minimize(
        lambda x: slope @ x,
        np.ones(row.size),
        jac=lambda x: slope,
        constraints=limit,
        method=irn_hybrid,
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(times, abs=1e-3)
