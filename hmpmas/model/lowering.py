"""CasADi's scalar graphs as the body of a kernel, an instruction for an instruction."""

from __future__ import annotations

import casadi as ca

from hmpmas.jit.writer import double
from hmpmas.model.instructions import TEMPLATES, Body

_OPERATORS = {
    ca.OP_ASSIGN: "copy",
    **{ca.OP_ADD: "+", ca.OP_TWICE: "+", ca.OP_SUB: "-", ca.OP_MUL: "*", ca.OP_SQ: "*", ca.OP_DIV: "/"},
    **{ca.OP_NEG: "neg", ca.OP_INV: "inverse", ca.OP_POW: "^", ca.OP_CONSTPOW: "^", ca.OP_SQRT: "sqrt"},
    **{ca.OP_FMAX: "max", ca.OP_FMIN: "min", ca.OP_FABS: "abs", ca.OP_SIGN: "sign"},
    **{ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="},
    **{ca.OP_NOT: "is_zero", ca.OP_AND: "and", ca.OP_OR: "or", ca.OP_IF_ELSE_ZERO: "or_zero"},
    **{ca.OP_EXP: "exp", ca.OP_LOG: "log", ca.OP_LOG1P: "log1p", ca.OP_EXPM1: "expm1"},
    **{ca.OP_SIN: "sin", ca.OP_COS: "cos", ca.OP_TAN: "tan", ca.OP_ATAN: "atan"},
    **{ca.OP_SINH: "sinh", ca.OP_COSH: "cosh", ca.OP_TANH: "tanh"},
}


def body_of(function: ca.Function) -> Body:
    """No text of the user's can reach it: it is made of numbers and templates."""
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
                TEMPLATES[_OPERATORS[operation]].format(
                    r=result, a=registers[sources[0]], b=registers[sources[-1]]
                )
            )
        registers[target[0]] = result
    return Body("\n".join(lines), function.n_instructions())
