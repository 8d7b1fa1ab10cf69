"""What to write in place of a sign or a function from another language."""

from __future__ import annotations

import re

DELAY = (
    "delays are not supported; use a chain of stages, such as `E[k] -> E[k+1]: n / delay * E[k]` with "
    "`groups: {k: n}`, which comes closer to a fixed delay as n grows"
)
CHOSEN = "for the solver to choose a value in a range, name it under `decisions`, as in `decisions: {x0: [0, 0.1]}`"
_EITHER = "join conditions with min or max: `max(a - 1, b - 2) >= 0` holds when either does, min when both do"
_IF = "write it as if(t < 30, a, b)"
COMPARISON = f"a comparison is no number; {_IF}, or end a phase on it"
_MATRIX = "write a matrix product with the indices of `groups`, as in `force[a]: sum(C[a, b] * I[b])`"
_REPEATING = "write what repeats or steps in time as a `series`, or with sin()"
_LIST = "write a list as [0.1, 0.2], under a name with an index of `groups`, such as `beta[age]`"
_RANDOM = "models are deterministic; to vary a value at random, sample it in a sweep"

_OF_FUNCTIONS = {
    "ln": "the natural logarithm is log(x)",
    "pow": "write a power as x^y",
    "pmax": "write max(a, b)",
    "pmin": "write min(a, b)",
    "c": _LIST,
    **dict.fromkeys(("ifelse", "if_else", "iif", "where", "piecewise", "heaviside", "step"), _IF),
    **dict.fromkeys(("delay", "lag", "lagvalue"), DELAY),
    **dict.fromkeys(("dot", "matmul", "crossprod", "rowSums", "colSums"), _MATRIX),
    **dict.fromkeys(("floor", "ceil", "ceiling", "round", "mod"), _REPEATING),
    **dict.fromkeys(("rnorm", "runif", "rbinom", "rpois", "rand", "randn", "random"), _RANDOM),
}
# Each is matched against the rest of an expression, from the sign that could not be read. The first that fits wins.
_OF_SIGNS = {
    r"%\*%|@": _MATRIX,
    r"%%|%/%|% ?[\w(]": _REPEATING,
    r"%": "write a percentage as a fraction, such as 0.05",
    r"\|": "write an absolute value as abs(x)",
    r"\{": "use round brackets, and names such as beta_s",
    r"\\": "write LaTeX as plain text, such as beta * S / N",
    r"#": "put a space before the # that starts a comment",
    r"'": "a name holds only letters, digits and _",
    r":": "put each `name: value` on its own line, indented like its neighbours",
    r"!=": "use <= or >=",
    r"&|(and|or)\b": _EITHER,
    r"if\b|\?": _IF,
    r"x [\w(]|x\(": "write a product with *",
    r"to [0-9]": CHOSEN,
    r"\.[*/^]": "leave out the dot: with indices, every operator acts on each member",
    r"\.[^\W\d]\w*\(": "write the function's name alone, as in exp(x)",
}


def for_sign(rest: str) -> str | None:
    return next((advice for pattern, advice in _OF_SIGNS.items() if re.match(pattern, rest)), None)


def for_call(name: str, rest: str) -> str | None:
    """`rest` starts at the bracket. A lone `c` is more often a parameter than R's function."""
    return _OF_FUNCTIONS.get(name) if name != "c" or "," in rest.partition(")")[0] else None
