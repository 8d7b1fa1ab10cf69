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
