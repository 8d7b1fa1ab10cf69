"""What people bring from other languages and tools gets the hint that fits."""

import pytest

import hmpmas

SIR = {
    "time": {"end": 9},
    "parameters": {"b": 0.3},
    "initial": {"S": 0.9, "I": 0.1},
    "flows": {"S -> I": "b*S*I"},
}


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        ({"cost": "I(t - 0.25)"}, "delays are not supported; use a chain of stages"),
        ({"cost": "I[t-1]"}, "delays are not supported"),
        ({"cost": "lag(I, 2)"}, "delays are not supported"),
        ({"cost": "max(I)"}, "terminal_cost: peak(x)"),
        ({"maximize": "S"}, "`objective: maximise`"),
        ({"initial": {"S": 0.9, "I": [0, 0.1]}}, "under `decisions`"),
        ({"cost": "b %*% I"}, "sum(C[a, b] * I[b])"),
        ({"cost": "ifelse(t < 3, 1, 0)"}, "if(t < 30, a, b)"),
        ({"cost": "(t < 3) * I"}, "if(t < 30, a, b)"),
        ({"cost": "np.exp(-t)"}, "name alone"),
        ({"cost": "S .* I"}, "leave out the dot"),
        ({"cost": "c * I", "parameters": {"b": "c(1, 2)"}}, "`groups`"),
        ({"cost": "c(S + I)"}, "`c * (...)`"),
        ({"parameters": {"b": [0.1, 0.2, 0.3]}}, "under `groups`"),
    ],
    ids=str,
)
def test_hint(change, hint):
    with pytest.raises(hmpmas.InputError) as raised:
        hmpmas.load(SIR | change)
    assert hint in str(raised.value)


def test_the_chain_that_is_offered_for_a_delay_loads_and_has_that_mean():
    chain = {
        "time": {"end": 60},
        "parameters": {"n": 8, "delay": 5},
        "groups": {"k": "n"},
        "initial": {"E[k]": 0, "E[1]": 1, "I": 0},
        "flows": {"E[k] -> E[k+1]": "n / delay * E[k]", "E[n] -> I": "n / delay * E[n]"},
        "cost": "sum(E)",
    }
    assert hmpmas.simulate(hmpmas.load(chain)).cost == pytest.approx(5)
