"""The guard fails on each kind of loss, and never records one."""

import json

import pytest

from benchmarks.guard import FALSE_SUCCESS, UNSOLVED, judge

BEFORE = {str(k): 100 for k in range(100)}


@pytest.mark.parametrize(
    ("change", "passes", "is_recorded"),
    [
        ({"0": 50}, True, True),
        ({"0": 101}, True, False),
        ({"0": 100_000}, True, False),
        (dict.fromkeys("01", 100_000), False, False),
        (dict.fromkeys("01", UNSOLVED), True, False),
        (dict.fromkeys("012", UNSOLVED), False, False),
        (dict.fromkeys("01", FALSE_SUCCESS), False, False),
        (dict.fromkeys(BEFORE, 106), False, False),
    ],
)
def test_a_set_is_judged_by_its_record(tmp_path, change, passes, is_recorded):
    path, now = tmp_path / "guard.json", {"fits": BEFORE | change}
    path.write_text(json.dumps({"fits": BEFORE}))
    assert judge(now, path, record=True) == passes
    assert json.loads(path.read_text()) == (now if is_recorded else {"fits": BEFORE})


@pytest.mark.parametrize("titles", [[], ["fits", "new"]])
def test_a_set_that_is_missing_on_either_side_fails(tmp_path, titles):
    path = tmp_path / "guard.json"
    path.write_text(json.dumps({"fits": BEFORE}))
    assert not judge(dict.fromkeys(titles, BEFORE), path, record=False)
