"""A row is the single solve with the same overrides."""

import numpy as np
import pytest

import hmpmas

# Each member costs x^2 w / (1 + w) at best, and u^2 + w (x + u)^2 if its control is pinned.
MEMBERS = {
    "time": {"end": 1},
    "groups": {"age": ["young", "old"]},
    "indices": {"a": "age"},
    "parameters": {"w[a]": 1},
    "initial": {"x[a]": 1},
    "controls": {"u[a]": [-5, 5]},
    "dynamics": {"x[a]": "u[a]"},
    "cost": "sum(u[a]^2)",
    "terminal_cost": "sum(w[a] * x[a]^2)",
}


@pytest.mark.parametrize(
    ("vary", "fixed", "costs"),
    [
        ({"w": [2, 3]}, {"w[old]": np.float64(9)}, [2 / 3 + 9 / 10, 3 / 4 + 9 / 10]),
        ({"w": [2]}, {"w[a]": np.array([1.0, 3.0])}, [1 / 2 + 3 / 4]),
        ({"u": [-0.5]}, {"u[2]": 0}, [1 / 2 + 1]),
        ({"initial.x": [2]}, {"initial.x[old]": "2 + 1"}, [4 / 2 + 9 / 2]),
    ],
)
def test_a_member_that_is_set_stays_while_its_name_is_varied(vary, fixed, costs):
    runs = hmpmas.sweep(hmpmas.load(MEMBERS), vary, overrides=fixed, jobs=1)
    assert runs.table["cost"] == pytest.approx(costs, rel=1e-6)
    assert hmpmas.simulate(runs[0].problem, runs[0]).cost == pytest.approx(costs[0], rel=1e-6)


def test_resuming_tells_a_member_that_is_set_from_one_in_the_problem(tmp_path):
    fixed, options = {"w[old]": 9}, {"vary": {"w": [2]}, "output": tmp_path / "out.h5", "jobs": 1}
    for resume in (False, True):
        hmpmas.sweep(hmpmas.load(MEMBERS), overrides=fixed, resume=resume, **options)
    with pytest.raises(hmpmas.InputError, match=r"gave w\[old\], and now gives no member"):
        hmpmas.sweep(hmpmas.load(MEMBERS, fixed), resume=True, **options)
