"""The grammar of expressions. Text is parsed into postfix steps, and never run as code.

line    = sum [("<=" | ">=" | "==" | "<" | ">" | "=") sum]
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name ["[" subscript {"," subscript} "]"] | function "(" sum {"," sum} ")" | "(" sum ")" | "[" sum "]"
        | "if" "(" sum relation sum [relation sum] "," sum "," sum ")"
"""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from hmpmas.problem import advice, limits
from hmpmas.problem.expression import Number
from hmpmas.problem.indexing.members import subscripts_at
from hmpmas.problem.mistakes import Mistake, listing, nearest, quote

Relation = Literal["<=", ">=", "=="]
RunKind = Literal["integral", "final"]

RESERVED = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max")
# With one argument, these run over members.
REDUCTIONS = ("sum", "min", "max", "spectral_radius")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# A file may have its own `sum` or `tan`: the later ones are functions only before a bracket.
FUNCTIONS = (
    *RESERVED,
    "tan",
    "atan",
    "sinh",
    "cosh",
    "log10",
    "logistic",
    "sum",
    "size",
    "spectral_radius",
    "peak",
)
_RUN_KINDS: dict[str, RunKind] = {"integral": "integral", "final": "final"}
_RELATIONS: dict[str, Relation] = {"<=": "<=", "<": "<=", ">=": ">=", ">": ">=", "==": "==", "=": "=="}
_CLOSING = {"(": ")", "[": "]"}

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
NUMBER = re.compile(rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?")
# Combining accents belong to a name, as in a letter with a hat or a bar.
NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(rf"(?P<number>{NUMBER.pattern})|(?P<name>{NAME.pattern})|\.inf\b|\*\*|[<>=!]=|\S")

_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅟↉]")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙∗•\u2062", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("→⟶➔➝⇒", "->")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\u2061\ufeff\xad", "")
    | {"∞": ".inf", "√": " sqrt ", "ˆ": "^"}
)


@dataclass(frozen=True)
class Reference:
    name: str
    subscripts: tuple[str, ...]


@dataclass(frozen=True)
class Size:
    group: str


@dataclass(frozen=True)
class Opening:
    """Comes before the argument of a reduction, with the bare names and subscripts in it, outside inner ones."""

    names: tuple[str, ...]
    subscripts: tuple[str, ...]


# A number or a name is pushed on a stack; (operator, count) replaces that many entries by one.
Step = Number | str | tuple[str, int] | Reference | Size | Opening


@dataclass(frozen=True)
class Formula:
    """An expression with its names unresolved. `over` is the integral() or final() around all of it."""

    text: str
    steps: tuple[Step, ...]
    names: tuple[str, ...] = ()
    over: RunKind | None = None
    # Or a choice, which is read in the same way.
    has_indices: bool = False


@dataclass(frozen=True)
class Comparison:
    text: str
    left: Formula
    relation: Relation
    right: Formula


class Varied(float):
    """A number of a document that always becomes the same node, by which `revaluing` finds what depends on it."""

    @functools.cached_property
    def node(self) -> Number:
        return Number(float(self))


def plain_signs(text: str) -> str:
    """What was pasted from a paper, as it would be typed: x² is x^2, R₀ is R0, and − is a minus."""
    if not text.isascii():
        text = _SUPERSCRIPT.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
        text = _FRACTION.sub(r"(\g<0>)", text)
        text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).translate(_TYPOGRAPHY)
    return " ".join(text.split())


def parse(value: str | float) -> Formula | Comparison:
    """Raises `Mistake`."""
    if isinstance(value, str):
        return _parse_text(value)
    return Formula(str(value), (value.node if isinstance(value, Varied) else Number(float(value)),))


def parse_formula(value: str | float) -> Formula:
    parsed = parse(value)
    if isinstance(parsed, Comparison):
        fix = "comparisons belong under `until` and `constraints`; here, write only the value"
        raise Mistake(f"the comparison {quote(parsed.text)}", "an expression", fix)
    if parsed.over:
        raise misplaced(parsed)
    return parsed


def misplaced(formula: Formula) -> Mistake:
    return Mistake(
        quote(formula.text),
        "integral() or final() only as one whole side of a constraint at the top of the file",
        "write it as in `budget: integral(2*u + v) <= 10`, with all else inside the brackets or opposite; "
        "`cost` is integrated already, and `terminal_cost` is final",
    )


def names_in(value: object) -> tuple[str, ...]:
    """The names that a value of the document mentions; none if it cannot be parsed."""
    if isinstance(value, Mapping):
        is_series = "between" in value and isinstance(value.get("at"), Mapping)
        value = (
            [] if "file" in value else [list(value["at"]), value["at"]] if is_series else list(value.values())
        )
    if isinstance(value, list):
        return tuple(name for item in value for name in names_in(getattr(item, "value", item)))
    try:
        parsed = parse(value if isinstance(value, str) else 0)
    except Mistake:
        return ()
    return parsed.names if isinstance(parsed, Formula) else parsed.left.names + parsed.right.names


def flow_ends(key: str) -> tuple[str | None, str | None]:
    """The source and target of a checked flow's key."""
    source, target = split_outside_brackets(key, "->")
    return source.strip() or None, target.strip() or None


def split_outside_brackets(text: str, pattern: str) -> list[str]:
    """A label in a subscript may hold any sign."""
    masked = re.sub(r"""\[(?:"[^"]*"|[^\]\["])*\]""", lambda match: "_" * len(match[0]), text)
    edges = [0, *(edge for match in re.finditer(pattern, masked) for edge in match.span()), len(text)]
    return [text[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]


@functools.lru_cache(maxsize=1 << 15)
def _parse_text(text: str) -> Formula | Comparison:
    _refuse_lookalikes(text.strip())
    return _Parser(plain_signs(text)).line()


def _refuse_lookalikes(text: str) -> None:
    """What would pass for arithmetic, but was more likely meant as something else."""
    if re.fullmatch(
        r"[0-9]{4}([-/])[01]?[0-9]\1[0-3]?[0-9]|[0-3]?[0-9]([-/])[0-3]?[0-9]\2(19|20)[0-9]{2}", text
    ):
        raise Mistake(
            f"the date {quote(text)}",
            "a number",
            "count time from the start, such as day 0 to day 120; or give `time` a `date`, and write year-month-day",
        )
    if re.fullmatch(r"[0-9.]+[–—][0-9.]+", text):
        raise Mistake(f"the range {quote(text)}", "one value", "choose one, or put spaces round a minus sign")
    # Some medical journals raise the decimal point.
    if re.search(r"(?<![\w.^])[0-9]+·(?!10(\^|\*\*|[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]))[0-9]", text):
        found = f"a raised dot between digits in {quote(text)}"
        raise Mistake(
            found, "a decimal point or a product", "write . for a decimal point, or * for a product"
        )


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.matches = _TOKEN.finditer(text)
        self.steps: list[Step] = []
        self.depth = 0
        self.token = self.previous = ""
        self.kind: str | None = None
        self.position = 0
        self.advance()

    def advance(self) -> str:
        """Move on, and return the token that was passed. The token is empty at the end."""
        self.previous = self.token
        match = next(self.matches, None)
        self.token, self.kind, self.position = (
            (match[0], match.lastgroup, match.start()) if match else ("", None, len(self.text))
        )
        return self.previous

    def line(self) -> Formula | Comparison:
        left = self.side()
        if not self.token:
            return left
        if self.token not in _RELATIONS:
            raise self.no_operator("an operator")
        relation = _RELATIONS[self.advance()]
        right = self.side()
        if self.token in _RELATIONS:
            raise self.mistake("a second comparison", "only one", "write each as a constraint of its own")
        if self.token:
            raise self.no_operator("an operator")
        return Comparison(self.text, left, relation, right)

    def side(self) -> Formula:
        start, self.steps = self.position, []
        self.sum()
        last = self.steps[-1]
        over = _RUN_KINDS.get(last[0]) if isinstance(last, tuple) else None
        steps = tuple(self.steps[:-1] if over else self.steps)
        named = (step.name if isinstance(step, Reference) else step for step in steps)
        names = tuple(dict.fromkeys(step for step in named if isinstance(step, str)))
        has_indices = any(isinstance(step, Reference | Size | Opening) or step == ("if", 3) for step in steps)
        formula = Formula(self.text[start : self.position].strip(), steps, names, over, has_indices)
        if any(isinstance(step, tuple) and step[0] in _RUN_KINDS for step in steps):
            raise misplaced(formula)
        return formula

    def sum(self) -> None:
        self.product()
        count = 1
        while self.token in ("+", "-"):
            sign = self.advance()
            self.product()
            if sign == "-":
                self.steps.append(("neg", 1))
            count += 1
        self.join("+", count)

    def product(self) -> None:
        self.signed()
        count = 1
        while self.token in ("*", "/"):
            divides = self.advance() == "/"
            if divides:
                self.join("*", count)
            self.signed()
            if divides:
                self.steps.append(("/", 2))
            count = 1 if divides else count + 1
        self.join("*", count)

    def join(self, operator: str, count: int) -> None:
        if count > 1:
            self.steps.append((operator, count))

    def signed(self) -> None:
        if self.depth > limits.EXPRESSION_DEPTH:
            expected = f"a depth within the limit of {limits.EXPRESSION_DEPTH}"
            raise Mistake("an expression nested too deeply", expected, "name its parts under `definitions`")
        self.depth += 1
        negative = False
        while self.token in ("+", "-"):
            negative ^= self.advance() == "-"
        self.atom()
        if self.token in ("^", "**"):
            self.advance()
            self.signed()
            self.steps.append(("^", 2))
        if negative:
            self.steps.append(("neg", 1))
        self.depth -= 1

    def atom(self) -> None:
        if self.kind == "number":
            if math.isinf(float(self.token)):
                raise self.mistake(quote(self.token), "a finite number, below 1e308", "check the exponent")
            self.steps.append(Number(float(self.advance())))
        elif self.token == ".inf":
            self.advance()
            self.steps.append(Number(math.inf))
        elif self.kind == "name":
            self.name_or_call(self.advance())
        elif self.token in _CLOSING:
            opening = self.advance()
            self.sum()
            self.close(opening)
        else:
            found = quote(self.token) if self.token else "nothing more"
            after = f" after {quote(self.previous)}" if self.previous else ""
            fix = "complete the expression, or remove the stray sign"
            if self.previous in _RELATIONS and self.token in _RELATIONS:
                fix = "write a comparison as <= or >="
            raise self.mistake(
                found + after,
                "a number, a name or a bracket",
                advice.for_sign(self.text[self.position :]) or fix,
            )

    def name_or_call(self, name: str) -> None:
        if self.token != "(":
            if name in RESERVED:
                raise self.mistake(f"the function {quote(name)}", "brackets after it", f"write {name}(...)")
            self.steps.append(Reference(name, self.subscripts(name)) if self.token == "[" else name)
            return
        if name == "if":
            self.choice()
            return
        if name not in FUNCTIONS and name not in _RUN_KINDS:
            raise self.unknown_function(name)
        count, first = 0, len(self.steps)
        while count == 0 or self.token == ",":
            self.advance()
            self.sum()
            count += 1
        self.close("(")
        if count > 1 and name not in ("min", "max"):
            fix = (
                "write a sum of terms with +"
                if name == "sum"
                else f"write {name}(x), and decimals with a point"
            )
            raise self.mistake(f"{quote(name)} with {count} arguments", "one", fix)
        self.steps[first:] = self.call(name, count, self.steps[first:])

    def choice(self) -> None:
        """A chain of comparisons holds where the least of their tests does."""
        fix, count = "write it as if(t < 30, a, b), or with a span as if(10 <= t < 20, a, b)", 0
        self.advance()
        self.sum()
        middle: list[Step] = []
        while self.token in (*_RELATIONS, "!=") and count < 2:
            relation = {"=": "=="}.get(self.advance(), self.previous)
            self.steps += middle
            first = len(self.steps)
            self.sum()
            middle, count = self.steps[first:], count + 1
            self.steps.append((relation, 2))
        self.steps += [("and", 2)] * (count - 1)
        for expected in ("a comparison and a comma", "a comma and the value otherwise"):
            if self.token != "," or not count:
                raise self.mistake(quote(self.token) if self.token else "nothing more", expected, fix)
            self.advance()
            self.sum()
        self.close("(")
        self.steps.append(("if", 3))

    def call(self, name: str, count: int, arguments: list[Step]) -> list[Step]:
        if name == "size":
            if len(arguments) > 1 or not isinstance(arguments[0], str):
                raise self.mistake("an expression in size()", "the name of a group", "write size(age)")
            return [Size(arguments[0])]
        if name == "log10":
            return [*arguments, ("log", 1), Number(10.0), ("log", 1), ("/", 2)]
        if name == "logistic":
            return [Number(1.0), Number(1.0), *arguments, ("neg", 1), ("exp", 1), ("+", 2), ("/", 2)]
        return [*[_opening(arguments)] * (name in REDUCTIONS and count == 1), *arguments, (name, count)]

    def subscripts(self, name: str) -> tuple[str, ...]:
        found = subscripts_at(self.text, self.position)
        if found is None:
            fix = (
                f'write {name}[a] or {name}[a, b], with quotes round a label such as "a,b"; a product needs *'
            )
            raise self.mistake(f"a bracket after {quote(name)}", "indices or labels in it, and then `]`", fix)
        self.matches, self.token = _TOKEN.finditer(self.text, found[1]), "]"
        self.advance()
        if self.token == "[":
            raise self.mistake("a second bracket", "one", f"write {name}[a, b]")
        return found[0]

    def close(self, opening: str) -> None:
        closing = _CLOSING[opening]
        if self.token in ("", ")", "]") and self.token != closing:
            raise self.mistake("an unclosed bracket", quote(closing), f"add the missing {quote(closing)}")
        if self.token != closing:
            raise self.no_operator(f"an operator or {quote(closing)}")
        self.advance()

    def unknown_function(self, name: str) -> Mistake:
        match = nearest(name, [*FUNCTIONS, *_RUN_KINDS])
        rest = self.text[self.position :]
        if known := advice.for_call(name, rest):
            fix = known
        elif rest.startswith("(t)") and not match:
            fix = f"write {quote(name)} with no (t)"
        elif re.match(r"\( ?t ?-", rest) and not match:
            expected, fix = (
                "a value at the present time",
                f"{advice.DELAY}; for a product, write {quote(name + ' * (...)')}",
            )
            return self.mistake(f"{quote(name)} at an earlier time", expected, fix)
        else:
            fix = f"for a product, write the operator: {quote(name + ' * (...)')}"
            fix += f"; or did you mean {quote(match)}?" if match else ""
        return self.mistake(
            f"the unknown function {quote(name)}", f"one of {listing(FUNCTIONS, len(FUNCTIONS))}", fix
        )

    def no_operator(self, expected: str) -> Mistake:
        """Explain a token that follows a complete operand."""
        before, token = self.previous, self.token
        rest = self.text[self.position + len(token) :]
        follows_number = NUMBER.fullmatch(before)
        if token == "," and follows_number and (digits := re.match("[0-9]+", rest)):
            return decimal_comma(before, digits[0])
        if token in (")", "]"):
            return self.mistake(f"{quote(token)} that closes no bracket", expected, "remove it, or open one")
        fix = "remove it, or write one of + - * / ^"
        found = f"{quote(token)} after {quote(before)}"
        if self.kind or token in _CLOSING:
            found += " with no operator between them"
            product = f"{before} * {token}" + ("...)" if token == "(" else "")
            fix = f"for a product, write {quote(product)}"
            if follows_number and self.kind == "number":
                fix = f"write a number with no spaces or separators; {fix}"
            elif follows_number and len(token) > 2 and token.isalpha() and not rest:
                fix += "; if that is a unit, leave it out"
        if token in COMPARISONS[:4]:
            fix = advice.COMPARISON
        return self.mistake(found, expected, advice.for_sign(token + rest) or fix)

    def mistake(self, found: str, expected: str, fix: str) -> Mistake:
        start, end = max(self.position - 40, 0), self.position + 30
        excerpt = "..." * (start > 0) + self.text[start:end] + "..." * (end < len(self.text))
        if found != quote(excerpt):
            found = f"{found} in {quote(excerpt)}" if excerpt else "nothing"
        return Mistake(found, expected, fix)


def _opening(argument: list[Step]) -> Opening:
    names, subscripts, depth = list[str](), list[str](), 0
    for step in argument:
        depth += isinstance(step, Opening) - (
            isinstance(step, tuple) and step[0] in REDUCTIONS and step[1] == 1
        )
        if not depth and isinstance(step, str):
            names.append(step)
        elif not depth and isinstance(step, Reference):
            subscripts += step.subscripts
    return Opening(tuple(names), tuple(subscripts))


def decimal_comma(whole: str, fraction: str) -> Mistake:
    fix = f"write {quote(f'{whole}.{fraction}')}"
    if len(fraction) == 3 and whole.lstrip("+-") != "0":
        fix += f", or {quote(whole + fraction)} if the comma separates thousands"
    return Mistake(f"a comma in the number {quote(f'{whole},{fraction}')}", "a decimal point", fix)
