"""The conditions of the Hybrid Minimum Principle, as CasADi expressions.

Costates are the exact adjoints of the Runge-Kutta steps, so each condition appears in its discrete form and
every gradient is exact for the cost that the line searches see. Hamiltonian minimisation, which is numerical,
is in `solver/minimisation.py`.
"""

from __future__ import annotations

import casadi as ca


def hamiltonian(running_cost: ca.SX, costate: ca.SX, rates: ca.SX) -> ca.SX:
    return running_cost + ca.dot(costate, rates)


def costate_equation(step_cost: ca.SX, state_after: ca.SX, costate_after: ca.SX, state: ca.SX) -> ca.SX:
    """One step of d costate / dt = -dH / d state, backward: the costate before the step."""
    return ca.gradient(hamiltonian(step_cost, costate_after, state_after), state)


def costate_jump(
    switching_cost: ca.SX, jump: ca.SX, costate_after: ca.SX, multiplier: ca.SX, guard: ca.SX, state: ca.SX
) -> ca.SX:
    """costate(t-) = grad jump' costate(t+) + grad switching cost + multiplier grad guard."""
    return ca.gradient(ca.dot(costate_after, jump) + switching_cost + multiplier * guard, state)


def hamiltonian_continuity(before: ca.SX, after: ca.SX, guard_rate: ca.SX) -> ca.SX:
    """The multiplier that makes H(t-) = H(t+) at an autonomous switch, given H(t-) without it."""
    return (after - before) / guard_rate
