import io
import json

import pytest
from policy_samples import SAMPLES, load
from rich.console import Console

import hmpmas
from hmpmas.result.record import result_record
from hmpmas.result.summary import print_summary
from hmpmas.result.text import strict
from hmpmas.verification import verify

# One of each kind, since that search takes seconds.
SEARCHED_FROM_AFAR = (
    "guard and jump",
    "peak of a flow",
    "held across visits",
    "threshold",
    "which exit",
    "a condition that forestalls a choice",
    "steered into an exit",
)


@pytest.mark.parametrize("name", SAMPLES)
def test_closed_form(name, tmp_path, request):
    if name not in SEARCHED_FROM_AFAR:
        request.getfixturevalue("only_nearby")
    sample, result = SAMPLES[name], hmpmas.solve(load(SAMPLES[name].text))
    assert result.converged, result.message
    assert result.cost == pytest.approx(sample.cost, rel=1e-5)
    assert list(result.decisions.values()) == pytest.approx(sample.decisions, rel=1e-3)
    assert sample.times is None or result.switching_times == pytest.approx(sample.times, abs=1e-3)
    assert sample.course in (None, result.course)

    result.save(tmp_path / "result.h5")
    again = hmpmas.read(tmp_path / "result.h5")
    assert json.dumps(strict(result_record(again))) == json.dumps(strict(result_record(result)))
    assert verify(again).failures == []
    print_summary(again, Console(file=(summary := io.StringIO())))
    assert ": converged, " in summary.getvalue()
    replayed = hmpmas.simulate(again.problem, policy=again)
    assert (replayed.course, replayed.cost) == (result.course, pytest.approx(sample.cost, rel=1e-5))
    assert hmpmas.solve(again.problem, start=again, search=False).cost == pytest.approx(sample.cost, rel=1e-5)


def test_a_compartment_that_goes_negative_is_named_under_a_reward_too():
    text = """
        objective: maximise
        time: {end: 10}
        initial: {S: 1, R: 0}
        controls: {u: [0, 1]}
        flows: {S -> R: u}
        cost: R - u^2
    """
    assert any("Compartment S goes negative" in warning for warning in hmpmas.solve(load(text)).warnings)


def test_a_switch_within_rounding_of_its_bound_is_on_it():
    text = """
        time: {end: 10}
        parameters: {D: 3}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: open, cost: x - 9, until: optimal}
          - {name: lock, cost: 0, until: optimal, duration: [D, inf]}
          - {name: after, cost: 0.1}
    """
    for shortest in (3.1, 3.2, 3.3, 3.449094858999388):
        result, start = hmpmas.solve(load(text, {"D": shortest})), 10 - shortest
        assert (result.status, result.cost) == ("converged", pytest.approx(start**2 / 2 - 9 * start))
