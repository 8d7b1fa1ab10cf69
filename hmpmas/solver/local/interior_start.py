"""The first iterate of the interior point method: a plan moved inside its bounds, with multipliers to match."""

from __future__ import annotations

from hmpmas.jit.language import compiled, copy, duplicate, flat, vector
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.constraints import is_imposed
from hmpmas.solver.local.forward import advance_interval, enter_leg, leave_leg, open_leg, set_end
from hmpmas.solver.local.run import Track, by_node
from hmpmas.solver.local.scaling import control_reach, state_sizes
from hmpmas.solver.local.schedule import room_after
from hmpmas.solver.local.workspace import Role, Workspace

# A start is moved off a bound by the barrier's share of the cost, in these units of its reach.
_CONTROL_PUSH, _TIME_PUSH = 1.0, 0.1
# A run that ends this far from where it did on another grid, relative to a state's size, is unstable.
_STRAYED = 0.5


@compiled
def allocate_multipliers(work: Workspace) -> None:
    arena, decisions, values = work.arena, len(work.run.decisions), len(work.run.values)
    work.lower_prices, work.upper_prices = vector(arena, decisions), vector(arena, decisions)
    work.bound_pulls, work.bound_stiffnesses = vector(arena, decisions), vector(arena, decisions)
    work.anchors, work.slacks, work.pulls = (
        vector(arena, values),
        vector(arena, values),
        vector(arena, values),
    )
    work.stiffnesses, work.changes = vector(arena, values), vector(arena, values)
    work.viscosities, work.inwards = vector(arena, decisions), vector(arena, decisions)
    work.earlier_constants = duplicate(arena, work.stepper.constants)


@compiled
def push_inside(work: Workspace, share: float) -> None:
    run, start = work.run, 0.0
    for track in run.tracks:
        for j in range(track.model.controls):
            lower, upper = track.leg.phase.lower[j], track.leg.phase.upper[j]
            push = _CONTROL_PUSH * share * control_reach(track, j) if lower < upper else 0.0
            for controls in track.controls:
                controls[j] = _off_bounds(controls[j], lower, upper, push)
        wish, track.start = run.decisions[track.first_decision], start
        if work.roles[track.first_decision] != Role.HELD:
            first, last = room_after(track.window, start)
            wish = _off_bounds(wish, first, last, _TIME_PUSH * share * work.context.system.horizon)
        set_end(run, track, wish)
        start = track.end


@compiled
def _off_bounds(value: float, lower: float, upper: float, push: float) -> float:
    """Far enough for the distance to survive rounding."""
    push = min(max(push, 1e-13 * abs(value)) if push > 0 else 0.0, (upper - lower) / 3)
    return clipped(value, lower + push, upper - push)


@compiled
def first_pass(work: Workspace, guided: bool) -> bool:
    """False if the run cannot be believed, or strays. A guided one restarts at each knot from the plan's states."""
    run = work.run
    for index, track in enumerate(run.tracks):
        enter_leg(run, index)
        open_leg(run, track)
        for interval in range(len(track.controls) - 1):
            if guided:
                copy(track.rows[interval * track.stride], track.leg.states[interval * track.stride])
            if not advance_interval(run, track, interval):
                return False
        if not leave_leg(run, track) or (not guided and _strays(work, track)):
            return False
    return True


@compiled
def _strays(work: Workspace, track: Track) -> bool:
    if len(track.leg.states) == 0:
        return False
    sizes = state_sizes(work.arena, track)
    strays = False
    for j, state in enumerate(track.leg.states[-1]):
        strays = strays or abs(track.rows[-1, j] - state) > _STRAYED * sizes[j]
    return strays


@compiled
def inherit_prices(work: Workspace) -> None:
    """Those of the plan's last solve. The penalty is centred on them."""
    run, weights = work.run, work.constraints.weights
    for track in run.tracks:
        densities, shares = flat(track.leg.densities), flat(by_node(track, weights))
        for i, density in enumerate(densities):
            row, steered = track.first_value + i, track.model.steered[i % track.model.watch.outputs] == 1
            run.prices[row] = density * shares[i]
            # Only a constraint on states alone has true point masses, which keep a touch in its place.
            work.anchors[row] = run.prices[row] if steered else flat(track.leg.masses)[i]
        copy(run.prices[track.first_exit :], track.leg.exit_prices)
        copy(work.anchors[track.first_exit :], track.leg.exit_prices)
    for row in range(len(run.prices)):
        if not is_imposed(work.constraints, row):
            run.prices[row] = work.anchors[row] = 0.0
