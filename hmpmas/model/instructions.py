"""Each operation as LLVM text, and the bodies of kernels as machine code."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hmpmas.jit.machine import Code, machine_code

# Careful code generation takes more than linear time, so a longer kernel gets the quick kind.
_LONGEST_CAREFUL = 6_000
# Kernels are compiled in batches of about this many instructions, between which Ctrl-C is heard.
_BATCH = 5_000

_OF_LIBM = ("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "log1p", "expm1")
_CALLS = {name: name for name in _OF_LIBM} | {"sqrt": "llvm.sqrt.f64", "abs": "llvm.fabs.f64"}
_DECLARATIONS = [
    *(f"declare double @{name}(double)" for name in _CALLS.values()),
    "declare double @pow(double, double)",
    "declare ptr @malloc(i64)",
    "declare void @free(ptr)",
    "declare ptr @memset(ptr, i32, i64)",
    # How many of the sorted times are at most this one, by bisection.
    """define internal i64 @piece(ptr %times, i64 %count, double %time) nounwind {
    entry: br label %test
    test:
      %low = phi i64 [0, %entry], [%raised, %halve]
      %high = phi i64 [%count, %entry], [%lowered, %halve]
      %open = icmp ult i64 %low, %high
      br i1 %open, label %halve, label %done
    halve:
      %sum = add i64 %low, %high
      %middle = lshr i64 %sum, 1
      %after = add i64 %middle, 1
      %place = getelementptr double, ptr %times, i64 %middle
      %there = load double, ptr %place
      %reached = fcmp ole double %there, %time
      %raised = select i1 %reached, i64 %after, i64 %low
      %lowered = select i1 %reached, i64 %high, i64 %middle
      br label %test
    done: ret i64 %low
    }""",
]


def _select(test: str, yes: str, no: str) -> str:
    return f"{{r}}.test = fcmp {test}\n{{r}} = select i1 {{r}}.test, double {yes}, double {no}"


def _extreme(test: str) -> str:
    """As in NumPy, NaN on either side gives NaN."""
    return (
        f"{{r}}.better = fcmp {test} double {{a}}, {{b}}\n{{r}}.nan = fcmp uno double {{a}}, 0.0\n"
        "{r}.test = or i1 {r}.better, {r}.nan\n{r} = select i1 {r}.test, double {a}, double {b}"
    )


def _logical(operator: str) -> str:
    return (
        "{r}.a = fcmp une double {a}, 0.0\n{r}.b = fcmp une double {b}, 0.0\n"
        f"{{r}}.test = {operator} i1 {{r}}.a, {{r}}.b\n{{r}} = uitofp i1 {{r}}.test to double"
    )


# The result is `r`, and the operands are `a`, `b` and `c`.
TEMPLATES = {
    "copy": "{r} = bitcast double {a} to double",
    "+": "{r} = fadd double {a}, {b}",
    "-": "{r} = fsub double {a}, {b}",
    "*": "{r} = fmul double {a}, {b}",
    "/": "{r} = fdiv double {a}, {b}",
    "neg": "{r} = fneg double {a}",
    "inverse": "{r} = fdiv double 1.0, {a}",
    "^": "{r} = call double @pow(double {a}, double {b})",
    "max": _extreme("ogt"),
    "min": _extreme("olt"),
    "<": _select("olt double {a}, {b}", "1.0", "0.0"),
    "<=": _select("ole double {a}, {b}", "1.0", "0.0"),
    "==": _select("oeq double {a}, {b}", "1.0", "0.0"),
    "!=": _select("une double {a}, {b}", "1.0", "0.0"),
    "is_zero": _select("oeq double {a}, 0.0", "1.0", "0.0"),
    "and": _logical("and"),
    "or": _logical("or"),
    "or_zero": _select("une double {a}, 0.0", "{b}", "0.0"),
    "choice": _select("oge double {a}, 0.0", "{b}", "{c}"),
    "sign": "{r}.up = fcmp ogt double {a}, 0.0\n{r}.else = select i1 {r}.up, double 1.0, double {a}\n"
    + _select("olt double {a}, 0.0", "-1.0", "{r}.else"),
} | {operator: f"{{r}} = call double @{name}(double {{a}})" for operator, name in _CALLS.items()}


class Body(NamedTuple):
    """It reads `%array0` to `%array2`, and fills `%array3`."""

    text: str
    instructions: int
    # The arrays whose addresses are in it.
    tables: Sequence[Any] = ()


def compile_kernels(bodies: Iterable[Body]) -> tuple[list[Any], list[int]]:
    """What must be kept alive, and the address of each kernel."""
    symbols: dict[str, str] = {}
    names, objects, tables, batch, size = [], [], [], [], 0
    for body in bodies:
        if body.text not in symbols:
            symbols[body.text] = f"kernel{len(symbols)}"
            tables.append(body.tables)
            arrays = ", ".join(f"ptr noalias %array{place}" for place in range(4))
            text = f"define void @{symbols[body.text]}({arrays}) nounwind {{\n{body.text}\nret void\n}}"
            if body.instructions > _LONGEST_CAREFUL:
                objects.append(_object([text], level=0))
            else:
                batch.append(text)
                size += body.instructions
        if size > _BATCH:
            objects.append(_object(batch, level=1))
            batch, size = [], 0
        names.append(symbols[body.text])
    code = Code(*objects, _object(batch, level=1))
    return [code, tables], [code.address(name) for name in names]


def _object(definitions: Sequence[str], level: int) -> bytes:
    return machine_code("\n".join([*_DECLARATIONS, *definitions]), level, optimise=False)
