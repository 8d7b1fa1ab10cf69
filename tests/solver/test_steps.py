"""The passes and the Newton steps, against finite differences and a dense solve of the KKT system."""

from __future__ import annotations

import numpy as np
import pytest
import yaml

import hmpmas
from hmpmas.jit.language import Arena, Struct, compiled, new, struct
from hmpmas.jit.library import Library
from hmpmas.search.space import space_of
from hmpmas.search.starts import Starts
from hmpmas.solver.context import Context
from hmpmas.solver.engine import Engine, Memory
from hmpmas.solver.integration.stepper import new_stepper, prepare_derivatives
from hmpmas.solver.local.backward import backward_pass
from hmpmas.solver.local.barrier import centre_prices, expand_merit
from hmpmas.solver.local.constraints import new_constraints
from hmpmas.solver.local.directions.matrix_free import matrix_free_step, new_matrix_free
from hmpmas.solver.local.directions.quasi_newton import new_quasi_newton
from hmpmas.solver.local.directions.riccati import Riccati, new_riccati, riccati_step
from hmpmas.solver.local.forward import forward_pass
from hmpmas.solver.local.interior_start import allocate_multipliers, push_inside
from hmpmas.solver.local.means import hold_in_the_mean
from hmpmas.solver.local.schedule import windows_of
from hmpmas.solver.local.viscosity import set_viscosities
from hmpmas.solver.local.workspace import Role, Workspace, measure_decisions, new_workspace
from hmpmas.solver.local_solver import Sweeps
from hmpmas.solver.plan import Plan
from hmpmas.solver.walls import new_walls

EVERYTHING = """
time: {end: 4}
initial: {x: 1, y: 0.2}
controls: {u: [0, 0.3], v: [-1, 1], w: [0, 1]}
dynamics: {x: (0.6 - u)*x + 0.1*v*y, y: x - 2*y + v*sin(t)}
cost: x*y + 2*u^2 + v^2 + 0.3*u*v + w*y
constraints: {mixed: u*x + v <= 0.6, stock: integral(u*x) <= 0.8, goal: final(y^2) == 0.5}
phases:
  - {name: wait, until: x >= 1.5 - 0.05*t}
  - {name: act, entry_cost: 0.2*x*t, jump: {x: 0.5*x^2}, until: optimal, duration: [0.3, 3]}
  - {name: brief, until: optimal, duration: [0.2, 0.2]}
  - {name: last, states: [x, y, z], jump: {z: x*y}, dynamics: {z: v - z}}
terminal_cost: x*z
solver: {steps: 2, guess: {t_s2: 2}}
"""
FIXED_TIMES = (
    EVERYTHING.replace("x >= 1.5 - 0.05*t", "1")
    .replace("optimal, duration: [0.3, 3]", "2")
    .replace(", guess: {t_s2: 2}", "")
)
DAMPING = 1000.0


@struct
class Bench(Struct):
    work: Workspace
    riccati: Riccati


@compiled
def prepare(arena: Arena, context: Context, plan: Plan, locates: bool) -> Bench:
    bench = new(arena, Bench)
    walls = new_walls(arena, context.system, plan.legs)
    windows = windows_of(arena, context, plan.legs, walls.floors, walls.ceilings)
    work = bench.work = new_workspace(arena, new_stepper(arena, context), plan.legs, windows)
    if locates:
        new_quasi_newton(arena, work)
        return bench
    allocate_multipliers(work)
    if not context.matrix_free:
        hold_in_the_mean(arena, work.run)
    push_inside(work, 0.05)
    forward_pass(work.run, work.run)
    work.constraints = new_constraints(arena, work.run)
    measure_decisions(work)
    work.scale = work.effort_scale = 1.0
    work.barrier = work.barrier_density = 0.1
    work.softness = 1.0
    set_viscosities(work)
    centre_prices(work)
    expand_merit(work)
    prepare_derivatives(work.stepper)
    bench.riccati = new_riccati(arena, work)
    return bench


@compiled
def sweep(bench: Bench) -> int:
    status = forward_pass(bench.work.run, bench.work.run)
    backward_pass(bench.work.run, 1.0)
    return status


@compiled
def newton(bench: Bench, outer: bool, matrix_free: bool) -> bool:
    if matrix_free:
        free = new_matrix_free(bench.work.arena, bench.work)
        free.radius = 1e9
        return matrix_free_step(bench.work, free, outer, DAMPING)
    return riccati_step(bench.work, bench.riccati, outer, DAMPING) and not bench.riccati.is_damped


@pytest.fixture(scope="module")
def library():
    return Library([prepare, sweep, newton])


def bench_for(library, implicit=False, stride=1, locates=False, text=EVERYTHING, matrix_free=False):
    engine = Engine(hmpmas.load(yaml.safe_load(text)))
    engine.context.matrix_free = matrix_free
    plan = next(Starts(Sweeps(engine), space_of(engine.problem), None).given()).run
    assert len(plan.legs) == 4
    for leg in plan.legs:
        leg.implicit, leg.stride = implicit, stride
        leg.controls[:] += 0.02 * np.random.default_rng(0).normal(size=leg.controls.shape)
    bench = library[prepare](Memory(), engine.context, plan, locates)
    assert library[sweep](bench) == 0
    vars(bench)["engine"] = engine
    return bench


def differences(library, bench, places, read, step=1e-6):
    """Of `read(run)` in each of these decisions."""
    run, columns = bench.work.run, []
    start = run.decisions.copy()
    for place in places:
        sides = []
        for sign in (1, -1):
            run.decisions[:] = start
            run.decisions[place] += sign * step
            assert library[sweep](bench) == 0
            sides.append(np.array(read(run)))
        columns.append((sides[0] - sides[1]) / (2 * step))
    run.decisions[:] = start
    library[sweep](bench)
    return np.array(columns).T


def moving(work, outer=True):
    return np.flatnonzero(~np.isin(work.roles, [Role.HELD, *[Role.CONTROLLED_TIME] * (not outer)]))


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("stride", [1, 2])
def test_the_backward_pass_gives_the_gradient_of_the_lagrangian(library, implicit, stride):
    bench = bench_for(library, implicit, stride)
    places, run = moving(bench.work), bench.work.run
    expected = differences(library, bench, places, lambda run: run.cost + run.prices @ run.values)
    np.testing.assert_allclose(run.gradient[places], expected, rtol=1e-6, atol=1e-7)


def test_the_gradient_is_exact_through_a_located_guard(library):
    bench = bench_for(library, locates=True)
    places = [place for place in moving(bench.work) if bench.work.roles[place] != Role.CROSSING]
    expected = differences(library, bench, places, lambda run: run.cost + run.prices @ run.values, 1e-4)
    np.testing.assert_allclose(bench.work.run.gradient[places], expected, rtol=1e-4, atol=1e-6)


def dense_kkt_step(library, bench, outer):
    """The primal-dual system in the decisions and the multipliers, with every derivative by differences."""
    work, places = bench.work, moving(bench.work, outer)
    rows = np.flatnonzero(work.stiffnesses)
    hessian = differences(library, bench, places, lambda run: run.gradient[places].copy())
    jacobian = differences(library, bench, places, lambda run: run.values[rows].copy())
    gradient = differences(library, bench, places, lambda run: run.cost) + work.bound_pulls[places]
    diagonal = (work.bound_stiffnesses + DAMPING * work.weights / work.reach**2)[places]
    for track in work.run.tracks:
        controls, identity = track.model.controls, np.eye(len(work.step))[places]
        for place in range(
            track.first_decision + 1 + controls, track.first_decision + 1 + track.controls.size
        ):
            change = identity[:, place] - identity[:, place - controls]
            hessian += work.viscosities[place] * np.outer(change, change)
    gives = 1 / work.stiffnesses[rows]
    system = np.block([[hessian + np.diag(diagonal), jacobian.T], [jacobian, -np.diag(gives)]])
    solution = np.linalg.solve(system, np.concatenate([-gradient, -gives * work.pulls[rows]]))
    return (
        places,
        solution[: len(places)],
        rows,
        solution[len(places) :],
        system[: len(places), : len(places)],
    )


@pytest.mark.parametrize(
    ("text", "outer"),
    [(EVERYTHING, False), (EVERYTHING, True), (FIXED_TIMES, False)],
    ids=["inner", "outer", "fixed times"],
)
@pytest.mark.parametrize(
    ("implicit", "stride", "tolerance"), [(False, 1, 1e-6), (True, 2, 1e-6), (False, 2, 2e-3)]
)
def test_the_riccati_pass_solves_the_kkt_system(library, text, outer, implicit, stride, tolerance):
    """Explicit steps in pairs take their Hessian by Simpson's rule, which is not exact."""
    bench = bench_for(library, implicit, stride, text=text)
    places, step, rows, multipliers, _ = dense_kkt_step(library, bench, outer)
    assert library[newton](bench, outer, False)
    work = bench.work
    np.testing.assert_allclose(work.step[places], step, atol=tolerance * np.abs(step).max())
    found = (work.pulls + work.stiffnesses * work.changes)[rows]
    np.testing.assert_allclose(found, multipliers, atol=tolerance * np.abs(multipliers).max())
    assert not np.delete(work.step, places).any()


@pytest.mark.parametrize("outer", [False, True])
def test_conjugate_gradients_come_near_the_same_step(library, outer):
    bench = bench_for(library, stride=2, matrix_free=True)
    places, step, _, _, hessian = dense_kkt_step(library, bench, outer)
    assert library[newton](bench, outer, True)
    error = bench.work.step[places] - step
    assert error @ hessian @ error < 0.01 * (step @ hessian @ step)
