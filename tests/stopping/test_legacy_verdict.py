"""Evidence in, verdict out, for the second core."""

import pytest

from scipy_irn._legacy.kernels import shapes
from scipy_irn._legacy.kernels.verdict import Evidence, is_minimum

REGULAR = Evidence(
    f=50.0,
    total_decrease=1e3,
    rounding=1e-13,
    noise=0.0,
    g_max=3.0,
    predicted=1e-9,
    shape=shapes.QUADRATIC,
)
ZERO = REGULAR._replace(f=1e-25, predicted=1e-25, rounding=1e-40, g_max=1e-12, relative_step=1e-12)


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        (REGULAR, True),
        (REGULAR._replace(predicted=1e-7), False),
        (REGULAR._replace(predicted=1e-7, shape=shapes.UNMEASURED), True),
        (
            REGULAR._replace(predicted=1e-7, total_decrease=1e40),
            False,
        ),  # a huge f(x0) excuses nothing
        (REGULAR._replace(predicted=1e-6, f=1e10, rounding=1e-7), False),  # nor does a constant
        (REGULAR._replace(predicted=1e-5, noise=1e-4), True),
        (REGULAR._replace(shape=shapes.FLAT), False),
        (REGULAR._replace(shape=shapes.FLAT, predicted=1e-13), True),
        (REGULAR._replace(shape=shapes.FLAT, exhausted=True), True),
        (REGULAR._replace(shape=shapes.ROUGH, predicted=0.0), False),
        (ZERO, True),
        (ZERO._replace(relative_step=1e-2), False),  # still on the way down from a huge f(x0)
        (ZERO._replace(predicted=1e-30), False),  # the minimum is small, but is not 0
    ],
)
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_the_verdict_in_any_unit_of_f(evidence, expected, unit):
    names = "f", "total_decrease", "rounding", "noise", "predicted"
    scaled = evidence._replace(**{name: unit * getattr(evidence, name) for name in names})
    assert is_minimum(scaled) == expected
