"""Conditions of the Hybrid Minimum Principle, as CasADi expressions."""

import casadi as ca


def hamiltonian(running_cost, costate, rates):
    return running_cost + ca.dot(costate, rates)


def costate_jump(switching_cost, jump, costate_after, multiplier, guard, state):
    """costate(t-) = grad jump' costate(t+) + grad switching cost + multiplier grad guard."""
    return ca.gradient(ca.dot(costate_after, jump) + switching_cost + multiplier * guard, state)
