"""CasADi's scalar graphs as machine code, an instruction for an instruction."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from hmpmas.jit.machine import Code, machine_code
from hmpmas.jit.writer import double

# Careful code generation takes more than linear time, so a longer kernel gets the quick kind.
_LONGEST_CAREFUL = 6_000
# Kernels are compiled in batches of about this many instructions, between which Ctrl-C is heard.
_BATCH = 5_000

_CALLS = {ca.OP_EXP: "exp", ca.OP_LOG: "log", ca.OP_SIN: "sin", ca.OP_COS: "cos", ca.OP_TANH: "tanh"}
_CALLS |= {
    ca.OP_LOG1P: "log1p",
    ca.OP_EXPM1: "expm1",
    ca.OP_SQRT: "llvm.sqrt.f64",
    ca.OP_FABS: "llvm.fabs.f64",
}
_DECLARATIONS = [f"declare double @{name}(double)" for name in _CALLS.values()]
_DECLARATIONS.append("declare double @pow(double, double)")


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


_TEMPLATES = {
    ca.OP_ASSIGN: "{r} = bitcast double {a} to double",
    ca.OP_ADD: "{r} = fadd double {a}, {b}",
    ca.OP_SUB: "{r} = fsub double {a}, {b}",
    ca.OP_MUL: "{r} = fmul double {a}, {b}",
    ca.OP_DIV: "{r} = fdiv double {a}, {b}",
    ca.OP_NEG: "{r} = fneg double {a}",
    ca.OP_SQ: "{r} = fmul double {a}, {a}",
    ca.OP_TWICE: "{r} = fadd double {a}, {a}",
    ca.OP_INV: "{r} = fdiv double 1.0, {a}",
    ca.OP_POW: "{r} = call double @pow(double {a}, double {b})",
    ca.OP_CONSTPOW: "{r} = call double @pow(double {a}, double {b})",
    ca.OP_FMAX: _extreme("ogt"),
    ca.OP_FMIN: _extreme("olt"),
    ca.OP_LT: _select("olt double {a}, {b}", "1.0", "0.0"),
    ca.OP_LE: _select("ole double {a}, {b}", "1.0", "0.0"),
    ca.OP_EQ: _select("oeq double {a}, {b}", "1.0", "0.0"),
    ca.OP_NE: _select("une double {a}, {b}", "1.0", "0.0"),
    ca.OP_NOT: _select("oeq double {a}, 0.0", "1.0", "0.0"),
    ca.OP_AND: _logical("and"),
    ca.OP_OR: _logical("or"),
    ca.OP_IF_ELSE_ZERO: _select("une double {a}, 0.0", "{b}", "0.0"),
    ca.OP_SIGN: "{r}.up = fcmp ogt double {a}, 0.0\n{r}.else = select i1 {r}.up, double 1.0, double {a}\n"
    + _select("olt double {a}, 0.0", "-1.0", "{r}.else"),
} | {operation: f"{{r}} = call double @{name}(double {{a}})" for operation, name in _CALLS.items()}


def compile_kernels(functions: Sequence[ca.Function]) -> tuple[Code, list[int]]:
    """Each function has three inputs and one output. Returns the code, and the address of each in it."""
    symbols: dict[str, str] = {}
    names, objects, batch, size = [], [], [], 0
    for function in functions:
        body = _body(function)
        if body not in symbols:
            symbols[body] = f"kernel{len(symbols)}"
            arrays = ", ".join(f"ptr noalias %array{place}" for place in range(4))
            text = f"define void @{symbols[body]}({arrays}) nounwind {{\n{body}\nret void\n}}"
            if function.n_instructions() > _LONGEST_CAREFUL:
                objects.append(_object([text], level=0))
            else:
                batch.append(text)
                size += function.n_instructions()
        if size > _BATCH:
            objects.append(_object(batch, level=1))
            batch, size = [], 0
        names.append(symbols[body])
    code = Code(*objects, _object(batch, level=1))
    return code, [code.address(name) for name in names]


def _object(definitions: Sequence[str], level: int) -> bytes:
    return machine_code("\n".join([*_DECLARATIONS, *definitions]), level, optimise=False)


def _body(function: ca.Function) -> str:
    """No text of the user's can reach it: it is made of numbers and the templates above."""
    lines: list[str] = []
    registers: dict[int, str] = {}
    for index in range(function.n_instructions()):
        operation, result = function.instruction_id(index), f"%r{index}"
        sources, target = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            lines.append(f"{result} = getelementptr double, ptr %array3, i64 {target[1]}")
            lines.append(f"store double {registers[sources[0]]}, ptr {result}")
            continue
        if operation == ca.OP_CONST:
            result = double(function.instruction_constant(index))
        elif operation == ca.OP_INPUT:
            lines.append(f"{result}.at = getelementptr double, ptr %array{sources[0]}, i64 {sources[1]}")
            lines.append(f"{result} = load double, ptr {result}.at")
        else:
            lines.append(
                _TEMPLATES[operation].format(r=result, a=registers[sources[0]], b=registers[sources[-1]])
            )
        registers[target[0]] = result
    return "\n".join(lines)
