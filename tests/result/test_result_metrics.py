import math
from dataclasses import replace

import pytest
from closed_form_run import closed_form_result

from hmpmas.result import metrics


def test_peaks_and_integrals_are_found_between_coarse_points():
    # With 10 steps the largest stored y is 0.9975, and the trapezoid rule is off by 0.015.
    x, y = metrics.state_figures(closed_form_result(steps=10)).values()
    assert (x.peak, x.peak_time) == (1, 1)
    assert x.integral == pytest.approx(0.5 + 1 - math.exp(-3), abs=5e-5)
    assert math.isnan(x.final)
    assert y.peak == pytest.approx(1, abs=5e-5)
    assert y.peak_time == pytest.approx(1 + math.pi / 2, abs=1e-3)
    assert y.integral == pytest.approx(1 - math.cos(3) + 6 * math.sin(3), abs=5e-5)
    assert y.final == math.sin(3)


def test_a_phase_pays_its_own_entry_cost():
    assert metrics.phase_costs(closed_form_result()) == {"fill": 1, "drain": 5, "pause": 0, "rest": 6}


def test_elasticities_are_ranked_by_size():
    ranked = metrics.elasticities(closed_form_result())
    assert list(ranked.items()) == [
        ("time.end", 0.5),
        ("fee", 0.4),
        ("level", -0.05),
        ("rate", 0),
        ("initial.x", 0),
    ]


@pytest.mark.parametrize("cost", [0.0, math.nan])
def test_no_elasticities_without_a_cost_to_divide_by(cost):
    assert metrics.elasticities(replace(closed_form_result(), cost=cost)) == {}
