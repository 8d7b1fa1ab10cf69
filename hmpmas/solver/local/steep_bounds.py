"""Controls that a barrier would hold nearer to a bound than rounding allows, as (1 - u)^0.25 is at u = 1.

What is left of such a root at the last digit still shows in the cost. So they are held on the bound itself.
"""

from __future__ import annotations

from hmpmas.jit.language import compiled
from hmpmas.solver.local.workspace import Role, Workspace

# Within this share of a bound's own size, too few numbers are left for Newton's steps.
_LAST_DIGITS = 1e-12
# A slope is steep at this many times the cost's scale, over the control's reach.
_STEEP = 1e3


@compiled
def hold_on_steep_bounds(work: Workspace) -> bool:
    """Each is let go again if it no longer presses. True if the run's decisions have changed."""
    run, changed = work.run, False
    for i, decision in enumerate(run.decisions):
        if work.roles[i] == Role.CONTROL:
            slope = run.gradient[i]
            bound = work.lower[i] if slope > 0 else work.upper[i]
            is_steep = abs(slope) * work.reach[i] > _STEEP * work.scale * work.weights[i]
            if is_steep and abs(decision - bound) < _LAST_DIGITS * abs(bound):
                work.inwards[i] = 1.0 if slope > 0 else -1.0
                work.roles[i], run.decisions[i], changed = Role.HELD, bound, True
        elif work.inwards[i] * run.gradient[i] < 0:
            run.decisions[i] += work.inwards[i] * min(
                _LAST_DIGITS * abs(decision), (work.upper[i] - work.lower[i]) / 2
            )
            work.roles[i], work.inwards[i], changed = Role.CONTROL, 0.0, True
    return changed
