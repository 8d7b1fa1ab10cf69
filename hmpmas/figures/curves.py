"""Series over a run: which colour each has, which share a panel, and how jumps are drawn."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from hmpmas.figures.canvas import FAINT, PALETTE, drawable, extent, nth_style
from hmpmas.problem.definition import Autonomous, Problem, exits_of, state_names
from hmpmas.problem.expression import Expression, Parameter, State, walk
from hmpmas.problem.indexing.members import base_name, by_base_name
from hmpmas.result.types import Array, PhaseResult, Result
from hmpmas.result.visits import as_run

# Times and values, a pair for each phase that has the series.
Pieces = list[tuple[Array, Array]]

MOST_NAMED = 12
_SUMMED = ("states", "flows")
# A step smaller than this share of the axis is not marked as a jump.
_VISIBLE_JUMP = 0.004
# A constraint's arc has more masses than this, none farther apart than this many times the nearest two.
_FEWEST_TEETH, _GAP_IN_ARC = 4, 4


@dataclass(frozen=True)
class Family:
    """Series that share a legend entry and a colour: one alone, or a row such as `I0` to `I15`."""

    names: tuple[str, ...]
    style: Mapping[str, Any]
    is_rest: bool = False

    def label(self, spell: Callable[[str], str]) -> str:
        if self.is_rest:
            return f"{len(self.names)} others"
        first, last = spell(self.names[0]), spell(self.names[-1])
        return first if len(self.names) == 1 else f"{first} … {last}"

    def handle(self) -> Artist:
        return Line2D([], [], **self.style)

    def member_style(self, name: str) -> dict[str, Any]:
        """From light to dark along the family."""
        if len(self.names) == 1:
            return dict(self.style)
        if self.is_rest:
            return {**self.style, "linewidth": 0.6, "zorder": 1.5}
        depth = 0.35 + 0.65 * self.names.index(name) / (len(self.names) - 1)
        colour = 1 - depth * (1 - np.array(to_rgb(self.style["color"])))
        return {**self.style, "color": tuple(colour), "linewidth": 0.7}


def states_of_note(problem: Problem) -> list[str]:
    """Those that guards and path constraints watch, or else those that are paid for, or else all."""
    return _watched(problem) or _paid_for(problem) or state_names(problem)


def states_that_count(problem: Problem) -> list[str]:
    """All that stand in a guard, a constraint or a cost, or else all."""
    in_totals = _states_in(term for phase in problem.phases for term in phase.run_terms.values())
    return list(dict.fromkeys([*_watched(problem), *_paid_for(problem), *in_totals])) or state_names(problem)


def _watched(problem: Problem) -> list[str]:
    triggers = [way.trigger for index in range(len(problem.phases)) for way in exits_of(problem, index)]
    watched = [trigger.guard.left for trigger in triggers if isinstance(trigger, Autonomous)]
    return _states_in(
        [*watched, *(x.left for phase in problem.phases for x in phase.path_constraints.values())]
    )


def _paid_for(problem: Problem) -> list[str]:
    return _states_in(cost for phase in problem.phases for cost in (phase.cost, phase.terminal_cost))


def _states_in(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(node.name for node in walk(expressions) if isinstance(node, State)))


def families(names: Sequence[str], chosen: Sequence[str], favoured: Sequence[str] = ()) -> list[Family]:
    """The `chosen` among `names`. In a small model a colour depends on the name alone, whatever is chosen."""
    if len(names) <= MOST_NAMED:
        return [Family((name,), nth_style(index)) for index, name in enumerate(names) if name in chosen]
    names = [name for name in names if name in chosen]
    if len(names) <= MOST_NAMED:
        return families(names, chosen)
    by_stem: dict[str, list[str]] = {}
    for name in names:
        by_stem.setdefault(re.split(r"(?<=.)[_\d]", name)[0], []).append(name)
    groups, rest = list(by_stem.values()), []
    if len(groups) > MOST_NAMED:
        groups.sort(key=lambda group: set(group).isdisjoint(favoured))
        groups, rest = groups[: len(PALETTE)], [name for group in groups[len(PALETTE) :] for name in group]
    found = [Family(tuple(group), nth_style(index)) for index, group in enumerate(groups)]
    return [*found, Family(tuple(rest), {"color": FAINT}, is_rest=True)] if rest else found


def by_size(
    members: Sequence[Family], series: Mapping[str, Pieces], ratios: Sequence[float]
) -> list[list[Family]]:
    """Split into panels. Panel k ends where a family is `ratios[k]` times smaller than its largest."""
    sizes = {
        index: max(max(map(abs, extent(values))) for name in family.names for _, values in series[name])
        for index, family in enumerate(members)
    }
    panels: list[list[int]] = []
    for index in sorted(sizes, key=lambda index: -sizes[index]):
        count = len(panels)
        if not count or (
            count <= len(ratios) and 0 < sizes[index] * ratios[count - 1] < sizes[panels[-1][0]]
        ):
            panels.append([])
        panels[-1].append(index)
    return [[members[index] for index in sorted(panel)] for panel in panels]


def lasting(result: Result) -> list[PhaseResult]:
    """The phases that took time, for controls and costates mean nothing in the others. All, if none did."""
    phases = list(result.phases.values())
    return [phase for phase in phases if phase.end > phase.start] or phases


def named_pieces(phases: Iterable[PhaseResult], kind: str) -> dict[str, Pieces]:
    """`kind` is a field of theirs, such as states. Besides its members, a name has the series that `overall` names."""
    found: dict[str, Pieces] = {}
    for phase in phases:
        for name, values in getattr(phase, kind).items():
            found.setdefault(name, []).append((phase.t, drawable(values)))
        for name, members in by_base_name(getattr(phase, kind)).items():
            if members != [name]:
                total = np.sum([found[member][-1][1] for member in members], axis=0)
                whole = drawable(total if kind in _SUMMED else total / len(members))
                found.setdefault(overall(members[0], kind), []).append((phase.t, whole))
    return found


def overall(member: str, kind: str) -> str:
    """The total of the members of a state or a flow, or else their mean."""
    return f"{'sum' if kind in _SUMMED else 'mean'}({base_name(member)})" if "[" in member else member


def state_pieces(result: Result) -> dict[str, Pieces]:
    """Without the states that come and go in one instant."""
    phases = list(result.phases.values())
    kept = {name for phase in (*lasting(result), phases[-1]) for name in phase.states}
    kept |= {overall(name, "states") for name in kept}
    return {name: pieces for name, pieces in named_pieces(phases, "states").items() if name in kept}


def setting_pieces(result: Result) -> dict[str, Pieces]:
    """The parameters that act on the states and change with the phase. Without controls, they are the policy."""
    problem = as_run(result)
    own = {key.rpartition(".")[2] for key in problem.parameters if "." in key}
    found: dict[str, Pieces] = {}
    for phase, run in zip(problem.phases, result.phases.values(), strict=False):
        nodes = walk(phase.rates.values(), into_parameters=True) if run.end > run.start else ()
        for name, value in {
            x.name: x.value for x in nodes if isinstance(x, Parameter) and x.name in own
        }.items():
            found.setdefault(name, []).append((run.t[[0, -1]], drawable([value, value])))
    return {name: pieces for name, pieces in found.items() if len({values[0] for _, values in pieces}) > 1}


def cost_pieces(result: Result) -> Pieces:
    return [(phase.t, drawable(phase.cost)) for phase in result.phases.values()]


def hamiltonian_pieces(result: Result) -> Pieces:
    return [(phase.t, drawable(_without_teeth(phase))) for phase in lasting(result) if phase.costates]


def _without_teeth(phase: PhaseResult) -> Array:
    """Along a constraint, H jumps at each point mass and drifts back. Its mean is that midway between the masses."""
    t, values = phase.t, phase.hamiltonian.copy()
    masses = np.flatnonzero(np.any([np.zeros(len(t)), *phase.path_multipliers.values()], axis=0))
    gaps = np.diff(masses)
    for arc in np.split(masses, np.flatnonzero(gaps > gaps.min(initial=len(t)) * _GAP_IN_ARC) + 1):
        if len(arc) > _FEWEST_TEETH:
            midway = np.interp((t[arc[1:]] + t[arc[:-1]]) / 2, t, values)
            inside = slice(arc[0], arc[-1] + 1)
            values[inside] = np.interp(t[inside], t[arc[1:-1]], (midway[1:] + midway[:-1]) / 2)
    return values


def hamiltonian_scale(result: Result) -> float:
    """A change in the Hamiltonian well below this is noise."""
    duration = result.problem.end.value - result.problem.start.value
    return max(
        [abs(result.cost) / duration, *(abs(x) for _, h in hamiltonian_pieces(result) for x in extent(h))]
    )


def draw_pieces(axes: Axes, pieces: Pieces, style: Mapping[str, Any]) -> None:
    """No line joins one phase to the next."""
    t, values = (np.concatenate([np.append(piece[k], np.nan) for piece in pieces]) for k in (0, 1))
    axes.plot(t, values, **style)


def mark_jumps(axes: Axes, pieces: Pieces, style: Mapping[str, Any], run: tuple[float, float]) -> None:
    """Call once the axis has its limits. A dotted line runs from a ring, just before, to a dot, just after.

    A series that begins or ends within the `run` gets its dot or ring too.
    """
    least = _VISIBLE_JUMP * np.ptp(axes.get_ylim())
    starts = [(t[0], values[0]) for t, values in pieces]
    ends = [(t[-1], values[-1]) for t, values in pieces]
    dots = starts[:1] if starts[0][0] > run[0] or starts[0][0] == ends[-1][0] else []
    rings = ends[-1:] if ends[-1][0] < run[1] else []
    links = []
    for before, after in zip(ends, starts[1:], strict=False):
        if before[0] < after[0] or abs(after[1] - before[1]) > least:
            rings.append(before)
            dots.append(after)
            links += [before, after, (np.nan, np.nan)] if before[0] == after[0] else []
    shared: dict[str, Any] = {"color": style["color"], "scalex": False, "scaley": False}
    is_thin = "linewidth" in style
    if links:
        axes.plot(
            *zip(*links, strict=True), linestyle=(0, (1, 1.3)), linewidth=0.3 if is_thin else 0.9, **shared
        )
    for points, face in ((rings, "white"), (dots, style["color"])):
        if points and not is_thin:
            axes.plot(
                *zip(*points, strict=True), "o", markerfacecolor=face, clip_on=False, zorder=3, **shared
            )
