"""Each mistake is told once, with its line, what was found, what was expected and a fix."""

import pytest
from problem_samples import SIR, edited, refusal

import hmpmas
from hmpmas.problem import limits
from hmpmas.problem.loader import load_text

RATE = "gamma * I"
COST = "cost: I + u^2"
LAST = "  - name: after\n"
GUARD = "I >= cap"

# The edits to SIR, the line of the mistake, and words that the message must hold.
MISTAKES = {
    "unknown top key": (("parameters:", "paramters:"), 2, "did you mean `parameters`"),
    "unknown phase key": (("until: optimal", "untill: optimal"), 17, "did you mean `until`"),
    "unknown time key": (("end: 100", "ends: 100"), 1, "did you mean `end`"),
    "synonym of a key": (("cost:", "objective:"), 12, "did you mean `cost`"),
    "top key in a phase": ((LAST, LAST + "    terminal_cost: I\n"), 19, "top level"),
    "phase key at the top": ((COST, COST + "\nentry_cost: 3"), 13, "into a phase"),
    "unknown name": ((RATE, "gama * I"), 11, "did you mean `gamma`"),
    "greek for a spelled name": ((RATE, "γ * I"), 11, "did you mean `gamma`"),
    "wrong case": ((RATE, "gamma * i"), 11, "did you mean `I`"),
    "names run together": (("S * I", "SI"), 10, "`S * I`"),
    "euler's number": ((RATE, "e^I"), 11, "exp(x)"),
    "unknown name in an unused definition": ((COST, COST + "\ndefinitions: {a: zzz}"), 13, "`zzz`"),
    "unknown setting": ((COST, COST + "\nsolver: {serch: no}"), 13, "did you mean `search`"),
    "duplicate key": (("  cap:", "  beta: 0.6\n  cap:"), 5, "also on line 3"),
    "duplicate flow": ((COST, "  I->R: I\n" + COST), 12, "duplicate"),
    "duplicate phase": (("name: after", "name: before"), 18, "duplicate phase"),
    "duplicate state": ((LAST, LAST + "    states: [S, I, R, I]\n"), 19, "duplicate state"),
    "circular parameters": (("0.25", "cap", "0.04", "2 * gamma"), 5, "cap -> gamma -> cap"),
    "circular definition": ((COST, COST + "\ndefinitions: {a: b, b: a + I}"), 13, "a -> b -> a"),
    "parameter and state": (("  cap:", "  R: 2\n  cap:"), 5, "both a state and a parameter"),
    "parameter and control": (("  cap:", "  u: 0\n  cap:"), 9, "both a parameter and a control"),
    "parameter and switch": (("  cap:", "  t_s2: 0\n  cap:"), 5, "also the switch"),
    "reserved name": (("  cap:", "  t: 2\n  cap:"), 5, "reserved"),
    "derivative as a key": ((COST, COST + "\ndynamics: {dS/dt: 1}"), 13, "only the state's name: `S`"),
    "tab": (("  gamma", "\tgamma"), 4, "tab"),
    "number then name": ((RATE, "2I"), 11, "`2 * I`"),
    "name then name": ((RATE, "gamma I"), 11, "`gamma * I`"),
    "name then bracket": (("beta * (", "beta("), 10, "`beta * (...)`"),
    "state of time": ((RATE, "gamma * I(t)"), 11, "no (t)"),
    "unknown function": ((RATE, "ln(I)"), 11, "log(x)"),
    "too few arguments": ((RATE, "max(I)"), 11, "two or more"),
    "unclosed bracket": ((RATE, "gamma * (I"), 11, "unclosed"),
    "stray bracket": ((RATE, "gamma * I)"), 11, "closes no bracket"),
    "trailing operator": ((RATE, "gamma *"), 11, "complete the expression"),
    "percentage": (("0.04", "4%"), 5, "fraction"),
    "python code": ((RATE, "__import__('os')"), 11, "unknown function"),
    "hexadecimal": (("0.04", "0x10"), 5, "no operator"),
    "base 60": (("0.04", "1:30"), 5, "`:`"),
    "decimal comma": (("0.25", "0,25"), 4, "write `0.25`"),
    "decimal comma in braces": (("S: 0.99", "S: 0,99"), 6, "write `0.99`"),
    "decimal comma in bounds": (("[0, 0.5]", "[0, 0,5]"), 8, "with a point"),
    "raised decimal point": (("0.25", "0·25"), 4, "raised dot"),
    "range": (("0.25", "0.2–0.3"), 4, "range"),
    "date": (("end: 100", "end: 2020-03-15"), 1, "date"),
    "unit": (("end: 100", "end: 100 days"), 1, "unit"),
    "mixed fraction": (("0.25", "1⅕"), 4, "no operator"),
    "note": ((COST, COST + "\ndescription: a model"), 13, "#"),
    "misspelt key with an anchor": ((COST, COST + "\nconstraint: &c {a: I <= 1}"), 13, "`constraints`"),
    "thousands": (("S: 0.99", "S: 99,000"), 6, "`99000`"),
    "split in braces": ((COST, COST + "\ndynamics: {R: max(S, 0), I: 0}"), 13, 'quote it: `"max(S, 0)"`'),
    "split in a list": (("0.5]", "min(beta, 1)]"), 8, "quote it"),
    "equals for a colon": (("gamma: 0.25", "gamma = 0.25"), 4, "colon"),
    "no space after a colon": (("beta: 0.5", "beta:0.5"), 3, "space"),
    "bad indentation": (("  gamma:", "   gamma:"), 4, "indent"),
    "unclosed brace": (("R: 0}", "R: 0"), 6, "close the bracket"),
    "leading minus and space": ((RATE, "- gamma * I"), 11, "quotes"),
    "tag": (("0.04", "!!python/object/apply:os.getcwd []"), 5, "tag"),
    "unknown alias": (("0.04", "*limit"), 5, "anchor"),
    "second document": ((LAST, LAST + "---\nname: b\n"), 19, "second YAML document"),
    "empty value": (("0.04", ""), 5, "found nothing"),
    "boolean value": (("0.04", "true"), 5, "`true`"),
    "not a flow": (("I -> R", "I to R"), 11, "`S -> I`"),
    "flow to itself": (("I -> R", "I -> I"), 11, "different states"),
    "flow to no state": (("I -> R", "I -> D"), 11, "`D`, which is no state"),
    "flow to a lacking state": ((LAST, LAST + "    states: [S, I]\n"), 11, "phase `after` lacks"),
    "new state with no jump": ((LAST, LAST + "    states: [S, I, R, H]\n"), 19, "`H` with no jump"),
    "jump of no state": ((LAST, LAST + "    jump: {H: 0}\n"), 19, "`states`"),
    "control in a jump": ((LAST, LAST + "    jump: {S: u}\n"), 19, "control"),
    "jump in the first phase": ((GUARD, GUARD + "\n    jump: {S: 0}"), 16, "first phase"),
    "first phase's states": ((GUARD, GUARD + "\n    states: [S, I]"), 16, "`R`"),
    "control in a guard": ((GUARD, "I * u >= cap"), 15, "control"),
    "control in a guard's definition": (
        (GUARD, "f >= cap\n    definitions: {f: u * I}"),
        15,
        "through the definition `f`",
    ),
    "equality as a guard": ((GUARD, "I == cap"), 15, "`<=` or `>=`"),
    "two conditions": ((GUARD, "I >= cap and S <= 1"), 15, "min or max"),
    "constant guard": ((GUARD, "beta >= cap"), 15, "two constants"),
    "state as a time": ((GUARD, "I"), 15, "a condition such as"),
    "misspelt optimal": (("optimal", "optimum"), 17, "did you mean `optimal`"),
    "no until": (("    until: optimal\n", ""), 16, "no `until`"),
    "duration with a guard": ((GUARD, GUARD + "\n    duration: [1, 2]"), 16, "`until: optimal`"),
    "negative duration": (("optimal", "optimal\n    duration: [-1, 2]"), 18, "0 or more"),
    "crossed duration": (("optimal", "optimal\n    duration: [3, 2]"), 18, "crossed"),
    "crossed bounds": (("[0, 0.5]", "[beta, gamma]"), 8, "0.5 above 0.25"),
    "one bound": (("[0, 0.5]", "0.5"), 8, "[lower, upper]"),
    "state in a bound": (("0.5]", "S]"), 8, "constraint"),
    "state in a parameter": (("0.04", "I / 2"), 5, "`definitions`"),
    "yaml nan": (("0.04", ".nan"), 5, "NaN"),
    "nan": (("0.04", "NaN"), 5, "NaN"),
    "computed nan": (("0.04", "sqrt(-beta)"), 5, "NaN"),
    "overflow": (("0.04", "1e999"), 5, "finite"),
    "tower of powers": (("0.04", "9^9^9^9"), 5, "not finite"),
    "infinite initial value": (("R: 0", "R: .inf"), 6, "infinite"),
    "infinite horizon": (("end: 100", "end: inf"), 1, "infinite"),
    "empty horizon": (("end: 100", "start: 5, end: 5"), 1, "empty horizon"),
    "not finite at the start": ((RATE, "gamma * I / R"), 11, "`gamma * I / R`, which is not finite at the"),
    "definition not finite": ((RATE, "f * I", COST, COST + "\ndefinitions: {f: log(R)}"), 13, "`log(R)`"),
    "zero divisor later": ((RATE, "I / gamma", LAST, LAST + "    parameters: {gamma: 0}\n"), 11, "gamma = 0"),
    "parameter of another phase": (
        (
            RATE,
            "k * I",
            GUARD,
            GUARD + "\n    parameters: {k: 1}",
            "  - name: during\n    until: optimal\n",
            "",
        ),
        11,
        "phase `after` lacks",
    ),
    "control in the terminal cost": ((COST, COST + "\nterminal_cost: u"), 13, "control"),
    "integral as a cost": ((COST, "cost: integral(I)"), 12, "constraint"),
    "scaled integral": ((COST, COST + "\nconstraints: {a: 2 * integral(u) <= 1}"), 13, "one whole side"),
    "integral in a phase": ((LAST, LAST + "    constraints: {a: integral(u) <= 1}\n"), 19, "at the top"),
    "varying bound": ((COST, COST + "\nconstraints: {a: final(I) <= S}"), 13, "constant"),
    "path equality": ((COST, COST + "\nconstraints: {a: I == 1}"), 13, "final(...)"),
    "chained comparison": ((COST, COST + "\nconstraints: {a: 0 <= I <= 1}"), 13, "second comparison"),
    "no comparison": ((COST, COST + "\nconstraints: {a: I}"), 13, "a comparison"),
    "list of constraints": ((COST, COST + "\nconstraints: [I <= 1]"), 13, "mapping"),
    "guess for a guard": ((COST, COST + "\nsolver: {guess: {t_s1: 3}}"), 13, "`t_s2`"),
    "bad tolerance": ((COST, COST + "\nsolver: {tolerance: -1}"), 13, "default"),
    "grid too large": ((COST, COST + "\nsolver: {max_steps: 1e12}"), 13, "limit"),
    "deep expression": ((RATE, "(" * 5000 + "I" + ")" * 5000), 11, "too deeply"),
    "long expression": ((RATE, "I + " * 100_000 + "I"), 11, "limit"),
}


@pytest.mark.parametrize(("changes", "line", "words"), MISTAKES.values(), ids=MISTAKES)
def test_one_mistake_gives_one_full_message(changes, line, words):
    message = refusal(*changes)
    assert message.startswith(f"sir.yaml, line {line}")
    assert message.count(": found ") == 1
    assert ", expected " in message
    assert "\n  Fix: " in message
    assert words in message


def test_all_mistakes_come_at_once_in_the_order_of_the_file():
    message = refusal(
        *("end: 100", "end: 0", "0.25", "0,25", "R: 0}", "R: 0, R: 1}", "[0, 0.5]", "[1, 0]"),
        *("S * I", "S I", "I + u^2", "J + u^2", GUARD, "u >= cap", "    until: optimal\n", ""),
    )
    lines = [int(part.split(",")[0].split(":")[0]) for part in message.split("sir.yaml, line ")[1:]]
    assert lines == [1, 4, 6, 8, 10, 12, 15, 16]


def test_dynamics_are_tried_at_the_start_despite_other_mistakes():
    message = refusal(RATE, "I / R", "I + u^2", "J")
    assert "not finite at the start" in message
    assert "unknown name `J`" in message


@pytest.mark.parametrize(
    ("bounds", "cost"),
    [
        ("[-inf, inf]", "I"),
        ("[0, inf]", "I"),
        ("[0, inf]", "I - u"),
        ("[-inf, inf]", "I + u"),
        ("[0, inf]", "I + 0 * u^2"),
    ],
)
def test_unbounded_control_with_nothing_to_bound_it(bounds, cost):
    message = refusal("[0, 0.5]", bounds, "I + u^2", cost)
    assert "line 8" in message
    assert "unbounded control `u`" in message


@pytest.mark.parametrize(
    "text",
    ["", "# only a comment", "- a\n- b", "just words", "time: {end: 1}", "initial: {x: 1}", "a: !%C0%80 1"],
)
def test_what_is_no_problem(text):
    with pytest.raises(hmpmas.InputError, match=r"odd.yaml.*found .*expected .*\n  Fix"):
        load_text(text, "odd.yaml")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5"),
        (b"PK\x03\x04\0", "Excel"),
        (bytes(range(256)), "not text"),
        (SIR.encode("utf-16")[:-1], "not text"),
        (b"#" * (limits.FILE_BYTES + 1), "too large"),
    ],
    ids=["result", "spreadsheet", "binary", "cut short", "large"],
)
def test_files_that_are_no_text(tmp_path, content, words):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(hmpmas.InputError, match=words):
        hmpmas.load(tmp_path / "a.yaml")


def test_a_wrong_path(tmp_path):
    (tmp_path / "model.yaml").write_text(SIR)
    with pytest.raises(hmpmas.InputError, match=r"no such file.*model.yaml"):
        hmpmas.load(tmp_path / "modle.yaml")
    with pytest.raises(hmpmas.InputError, match="folder"):
        hmpmas.load(tmp_path)


def alias_bomb(first, level):
    return SIR + f"a0: &a0 {first}\n" + "".join(f"a{i + 1}: &a{i + 1} {level(i)}\n" for i in range(40))


@pytest.mark.parametrize(
    "text",
    [
        alias_bomb("[1, 1]", lambda i: f"[*a{i}, *a{i}, *a{i}]"),
        alias_bomb("{x: 1}", lambda i: f"{{<<: [*a{i}, *a{i}, *a{i}]}}"),
        SIR + "sweep: " + "[" * 100_000,
        edited("R: 0", "R: 0" + "".join(f", x{i}: 0" for i in range(limits.STATES))),
        SIR + "  - until: 1\n" * limits.PHASES,
        edited(RATE, "I + " * 50_000 + "I") + "  - until: 1\n" * 100,
    ],
    ids=["aliases", "merges", "nesting", "states", "phases", "inherited"],
)
def test_input_past_a_limit(text):
    with pytest.raises(hmpmas.InputError, match="the limit of"):
        load_text(text, "large.yaml")


def test_a_mapping_that_holds_itself():
    loop = []
    loop += [loop, loop]
    with pytest.raises(hmpmas.InputError, match="too deeply"):
        hmpmas.load({"time": {"end": 1}, "initial": {"x": 1}, "sweep": loop})


def test_a_flood_of_mistakes_is_cut_short():
    message = refusal(RATE, " + ".join(f"x{i}" for i in range(5000)))
    assert message.count(": found ") == limits.MISTAKES
    assert "There may be more" in message


def test_control_characters_never_reach_a_message():
    message = refusal("name: after", 'name: "\\e[31m"', RATE, '"I \\e[2J"')
    assert message.count(": found ") == 2
    assert "\x1b" not in message
