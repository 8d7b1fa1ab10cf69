"""A constraint on the controls is held in the mean.

Controls are linear between knots, so such a constraint bulges between them. Held at single points, it would lose that
bulge, and the controls would swing about to lessen it. So the two rows of an interval hold its mean by Simpson's rule,
each tilted a little towards one end. The fine run then bends the controls to take the bulge out (`mesh/bending.py`).
"""

from __future__ import annotations

from hmpmas.jit.language import Arena, Matrix, compiled, copy, flat, matrix
from hmpmas.solver.local.run import Run, Track, by_node, holds_a_jump

# The tilt keeps the constraint from zigzagging about its bound. More would lose slack wherever the intervals change.
TILT = 1 / 100


@compiled
def hold_in_the_mean(arena: Arena, run: Run) -> None:
    for track in run.tracks:
        for steered in track.model.steered:
            track.has_means = track.has_means or (steered == 1 and track.stride == 2 and len(track.ties) == 0)
        if track.has_means:
            track.watched = matrix(arena, len(track.nodes), track.model.watch.outputs)
            track.masses = matrix(arena, len(track.nodes), track.model.watch.outputs)


@compiled
def shares_in_mean(run: Run, track: Track, interval: int) -> tuple[float, float]:
    """Of the middle and the far end. The near end has the rest, and all of it across a jump in the data."""
    if holds_a_jump(run, track, interval):
        return 0.0, 0.0
    return 2 / 3, 1 / 6 - TILT


@compiled
def tilted_mean(near: float, middle: float, far: float, of_middle: float, of_far: float) -> float:
    return near + of_middle * (middle - near) + of_far * (far - near)


@compiled
def take_means(run: Run, track: Track) -> None:
    values, watched = by_node(track, run.values), track.watched
    copy(flat(values), flat(watched))
    for interval in range(len(track.controls) - 1):
        of_middle, of_far = shares_in_mean(run, track, interval)
        left, middle, right = watched[2 * interval], watched[2 * interval + 1], watched[2 * interval + 2]
        for j, steered in enumerate(track.model.steered):
            if steered == 1:
                values[2 * interval + 1, j] = tilted_mean(left[j], middle[j], right[j], of_middle, of_far)
                values[2 * interval + 2, j] = tilted_mean(right[j], middle[j], left[j], of_middle, of_far)


@compiled
def spread_prices(run: Run, track: Track, prices: Matrix, masses: Matrix) -> None:
    """The adjoint of `take_means`."""
    copy(flat(masses), flat(prices))
    for interval in range((len(track.controls) - 1) * track.has_means):
        of_middle, of_far = shares_in_mean(run, track, interval)
        middle, of_near = 2 * interval + 1, 1 - of_middle - of_far
        for j, steered in enumerate(track.model.steered):
            if steered == 1:
                first, second = prices[middle, j], prices[middle + 1, j]
                masses[middle - 1, j] += of_near * first + of_far * second
                masses[middle, j] = of_middle * (first + second)
                masses[middle + 1, j] = of_far * first + of_near * second
