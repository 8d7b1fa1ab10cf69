"""The conditions of the Hybrid Minimum Principle, checked on the stored states, controls and costates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from hmpmas.direct.course import time_rules
from hmpmas.direct.model import Model, Points
from hmpmas.direct.sizes import Sizes
from hmpmas.direct.track import GAUSS_POINTS, Track, best_controls
from hmpmas.problem.definition import Autonomous
from hmpmas.result.types import Array, Ending, Result
from hmpmas.verification.at_jumps import hamiltonian_drop
from hmpmas.verification.report import Check, worst

# A bound this near, as a share of its size, counts as binding: solvers keep a margin from a course's edges.
_NEAR = 1e-4
# A guard is only just met if, at its rate, it would move by less than this share of its size over the run.
_SHALLOW = 2e-2
# A time this near a corner in what is paid at it, as a share of the horizon, is on that corner.
_ON_CORNER = 1e-6
# The fewest stored steps over which H is averaged: two of the windows in which costates may be saw-toothed.
_FEWEST_AVERAGED = 8
_BY_GUARD = (Ending.GUARD, Ending.GUARD_ON_ENTRY)


@dataclass(frozen=True, eq=False)
class Principle:
    model: Model
    result: Result
    tracks: Sequence[Track]
    sizes: Sizes
    # What any other run could save at most, as a share of the cost's size. Estimates to first order overstate it.
    room: float
    # By label, as the second integration finds them.
    slacks: Mapping[str, tuple[float, float]]
    # Each phase's last states, which stand for constants.
    extra_states: int = 0

    def checks(self) -> list[Check]:
        return [
            worst("costate equation", 1e-3, self.costate_equation()),
            worst("costate jumps", 1e-4, map(self.costate_jump, range(len(self.tracks) - 1))),
            worst("terminal costate", 1e-4, [self.costate_jump(len(self.tracks) - 1)]),
            self.hamiltonian_minimisation(),
            self.hamiltonian_continuity(),
            worst("multipliers", 1e-4, self.complementarity()),
        ]

    @cached_property
    def names(self) -> list[str]:
        return list(self.result.phases)

    @cached_property
    def endings(self) -> list[Ending]:
        return [phase.ending for phase in self.result.phases.values()]

    def _costate_sizes(self, k: int) -> Array:
        return self.tracks[k].costate_sizes(self.sizes.states[k], self.sizes.hamiltonian)

    def costate_equation(self) -> Iterator[tuple[float, str]]:
        """-d costate / dt = dH/dx, integrated over each step, with the defects summed from the phase's end."""
        for k, track in enumerate(self.tracks):
            defects, widths = track.costate_defects()
            errors = _least_drift(defects[::-1], widths[::-1]) / self._costate_sizes(k)
            for state, error in zip(track.phase.definition.states, errors, strict=True):
                yield error, f"{state} in {self.names[k]}"

    def _exit(self, k: int) -> tuple[Points, str]:
        """The end of phase k, and the quantity that values what follows it."""
        point = self.tracks[k].nodes[-1:]
        if k == len(self.tracks) - 1:
            return point, "final_value"
        following = self.tracks[k + 1]
        after = following.nodes.costate[0] + following.pressure_slopes("x")[0][0]
        return replace(point, after=after), "switch_value"

    def _unexplained_jump(self, k: int) -> tuple[Array, Array]:
        """The costate at the end of phase k, less all that makes it up but the guard's term, as a range."""
        track, (point, value) = self.tracks[k], self._exit(k)
        (pushed, open_push), (slope, open_slope) = track.pressure_slopes("x"), track.slopes(point, value, "x")
        width = open_push[-1] + open_slope[0]
        if k + 1 < len(self.tracks) and (open_after := self.tracks[k + 1].pressure_slopes("x")[1][0]).any():
            width += open_after @ np.abs(track.phase.at(point, "next_state", "x")).reshape(
                len(open_after), -1
            )
        return track.nodes.costate[-1] - pushed[-1] - slope[0], width

    def only_just_meets_guard(self, k: int) -> bool:
        phase, end = self.tracks[k].phase, self.tracks[k].nodes[-1:]
        rise = phase.at(end, "guard_rate")[0, 0] * (end.t[0] - self.model.start)
        return self.endings[k] is Ending.GUARD and abs(rise) < _SHALLOW * self.sizes.limits[k][-1]

    def _guard_multipliers(self, k: int) -> dict[str, float]:
        """For the guard that ends phase k, written to hold at 0 and above, and for its rate if that is held.

        A solver keeps a guard that is only just met rising at some least rate. That constraint's multiplier is
        not stored, nor is the guard's own where it ends the run, so those are fitted to the costate's jump.
        """
        track, until = self.tracks[k], self.model.problem.phases[k].until
        if self.endings[k] not in _BY_GUARD or not isinstance(until, Autonomous):
            return {}
        end, states, known, unknown = track.nodes[-1:], self.sizes.states[k], {}, []
        if k < len(self.tracks) - 1:
            known["guard"] = self.result.switches[k].multiplier * (-1 if until.guard.relation == "<=" else 1)
        else:
            unknown.append("guard")
        if self.only_just_meets_guard(k):
            unknown.append("guard_rate")
        (unexplained, width), (terms, more) = self._unexplained_jump(k), self._guard_terms(k, known, "x")
        if not unknown:
            return known
        # Their costates are made to fit whatever is found here.
        states = np.where(np.arange(len(states)) < len(states) - self.extra_states, states, 0)
        if (
            "guard" in unknown
            and self.extra_states
            and not (track.phase.at(end, "guard", "x") * states).any()
        ):
            # The run ends at a time that a decision sets.
            rest = self._end_hamiltonians(k)[0][1] + track.phase.at(end, "final_value", "t")[0, 0]
            return {
                "guard": -rest
                / (track.phase.at(end, "guard", "t")[0, 0] or np.inf)
                * (self.endings[k] is Ending.GUARD)
            }
        normals, widths = np.stack([np.vstack(track.slopes(end, name, "x")) for name in unknown], axis=2)
        scaled = (
            np.nan_to_num(part * states) for part in (normals.T, widths.T, unexplained - terms, width + more)
        )
        return known | dict(zip(unknown, _fit(*scaled), strict=True))

    def _guard_terms(self, k: int, multipliers: dict[str, float], by: str) -> tuple[Array, Array]:
        """The multipliers times the derivatives of what they hold, as a range."""
        track, terms, width = self.tracks[k], np.zeros(1), np.zeros(1)
        for name, value in multipliers.items():
            if value:
                slope, open_slope = track.slopes(track.nodes[-1:], name, by)
                terms, width = terms + value * slope[0], width + abs(value) * open_slope[0]
        return terms, width

    def jump_defect(self, k: int) -> tuple[Array, Array]:
        """The costate at the end of phase k less what it should be, as a range."""
        unexplained, width = self._unexplained_jump(k)
        terms, more = self._guard_terms(k, self._guard_multipliers(k), "x")
        return unexplained - terms, width + more

    def costate_jump(self, k: int) -> tuple[float, str]:
        """costate(t-) = jump' costate(t+) + grad entry cost + multiplier grad guard, or the terminal form."""
        defect, width = self.jump_defect(k)
        errors = np.maximum(np.abs(defect) - width, 0) / self._costate_sizes(k)
        state = self.tracks[k].phase.definition.states[np.argmax(errors)]
        return errors.max(), f"{state} at the end of {self.names[k]}"

    def hamiltonian_minimisation(self) -> Check:
        """The integral of H(u) - min H, which is about what better controls would save."""
        gaps = {
            name: track.hamiltonian_gaps(controls, limits).sum() / self.sizes.hamiltonian
            for name, track, controls, limits in zip(
                self.names, self.tracks, self.sizes.controls, self.sizes.limits, strict=True
            )
            if not track.phase.is_held.all()
        }
        check = worst(
            "Hamiltonian minimisation", 1e-4, ((gap, f"most in {name}") for name, gap in gaps.items())
        )
        return replace(check, error=float(np.minimum(sum(gaps.values()), self.room))) if gaps else check

    def _end_hamiltonians(self, k: int) -> tuple[Array, Array, float]:
        """H at the start and at the end of phase k, half the widths of their ranges, and the size of H's terms.

        As dH/dt is H's explicit derivative by time, both follow from averages over the phase. Those are far
        more accurate than H at a single point, and they hold where costates are saw-toothed.
        """
        track = self.tracks[k]
        phase, nodes, length = track.phase, track.nodes, track.steps.sum()
        pushed = np.hstack(track.pressure_slopes("t"))
        if length == 0:
            point = replace(nodes[:1], costate=track.leaving.costate[:1])
            point = replace(
                point, u=best_controls(phase, point, self.sizes.controls[k], self.sizes.limits[k])
            )
            value, (before, after) = phase.at(point, "hamiltonian")[0, 0], (pushed[0], pushed[1:].sum(axis=0))
            return (
                np.array([value - before[0], value + after[0]]),
                np.array([before[1], after[1]]),
                abs(value),
            )
        inside = track.inside
        values = track.integrate(phase.at(inside, "hamiltonian"))[:, 0]
        terms = np.abs(inside.costate * phase.at(inside, "rates")).sum(axis=1, keepdims=True)
        # What H gains at each node, with each step's gain shared between its ends, beside the width of that.
        explicit, gains = np.hstack(track.hamiltonian_slopes("t")), pushed
        gains[:-1] += track.integrate(explicit, 1 - GAUSS_POINTS)
        gains[1:] += track.integrate(explicit, GAUSS_POINTS)
        if track.slivers.any():
            # Where the data jump, so does H. Single points tell only roughly by how much.
            jumps = np.diff(phase.at(nodes, "hamiltonian")[:, 0]) * track.slivers
            gains[1:] += np.c_[jumps, np.abs(jumps)]
        first, open_first = _averaged_end(-nodes.t[::-1], values[::-1], -gains[::-1, 0], gains[::-1, 1])
        last, open_last = _averaged_end(nodes.t, values, gains[:, 0], gains[:, 1])
        size = (abs(values.sum()) + track.integrate(terms).sum()) / length
        return np.array([first, last]), np.array([open_first, open_last]), size

    def _exit_slope(self, k: int) -> tuple[float, float]:
        """The explicit derivative by time of what follows phase k, as a range."""
        track, (point, value) = self.tracks[k], self._exit(k)
        slope, width = (part[0, 0] for part in track.slopes(point, value, "t"))
        # A corner of time alone, such as a fine for being late, shows between two times close by.
        near = _ON_CORNER * self.model.horizon + self.model.resolution
        around = replace(point[[0, 0]], t=point.t + np.array([-near, near]))
        sides = track.phase.at(around, value, "t")[:, 0]
        if not width and np.isfinite(sides).all():
            slope, width = sides.mean(), np.ptp(sides) / 2
        terms, more = self._guard_terms(k, self._guard_multipliers(k), "t")
        return slope + terms[0], width + more[0]

    def _time_slopes(self) -> tuple[Array, Array, float]:
        """d cost / d (each time), which is H(t-) - H(t+) and the switch's explicit derivatives, as a range.

        Last comes a size for them.
        """
        slopes, widths = np.zeros((2, len(self.tracks) + 1))
        size = self.sizes.hamiltonian / self.model.horizon
        for k in range(len(self.tracks)):
            (first, last), open_ends, terms = self._end_hamiltonians(k)
            slope, width = self._exit_slope(k)
            slopes[k : k + 2] += -first, last + slope
            widths[k : k + 2] += open_ends + np.array([0, width])
            size = max(size, terms)
        return slopes, widths, size

    def _blocked_moves(self) -> list[Array]:
        """Each row, times a change of the times, must not be positive."""
        times = np.array([self.model.start, *(track.nodes.t[-1] for track in self.tracks)])
        unit, near, rows = np.eye(len(times)), _NEAR * self.model.horizon, []
        for rule in time_rules(self.model.problem, self.endings):
            row = unit[rule.index] - (unit[rule.index - 1] if rule.is_duration else 0)
            rows += [-row] * bool(row @ times < rule.lower + near) + [row] * bool(
                row @ times > rule.upper - near
            )
        for k, track in enumerate(self.tracks):
            excess = track.phase.at(track.nodes, "limits") / self.sizes.limits[k]
            if times[k + 1] == times[k] and (excess > -_NEAR).any():
                # A limit that is only just met in an instant may forbid the phase to last.
                rows.append(unit[k + 1] - unit[k])
            if self.endings[k] in _BY_GUARD and not track.phase.guard_watches_states:
                rows += [unit[k + 1], -unit[k + 1]]
        return rows

    def _price_beside_a_jump(self, k: int, way: int) -> float:
        """Of ending phase k later (1) or earlier (-1) than on a jump in the data, where H shows only one side.

        NaN if that cannot be told, as when a guard's multiplier holds for one side alone.
        """
        if self.endings[k] is not Ending.OPTIMAL:
            return np.nan
        phase, (point, value) = self.tracks[k].phase, self._exit(k)
        move = way * 2 * (_ON_CORNER * self.model.horizon + self.model.resolution)
        moved = replace(point, t=point.t + move)
        # What is paid at the switch may jump too. A rise bars the move.
        rise = (phase.at(moved, value) - phase.at(point, value))[0, 0] / abs(move)
        paid = max(rise, way * phase.at(moved, value, "t")[0, 0])
        return paid + way * hamiltonian_drop(self.tracks, self.sizes, k, move, _NEAR)

    def hamiltonian_continuity(self) -> Check:
        """No move of the times that their rules allow lowers the cost: H is continuous, or has the right sign."""
        name, limit = "Hamiltonian continuity", 1e-3
        slopes, widths, size = self._time_slopes()
        if not np.isfinite(slopes).all():
            return Check(name, np.nan, limit, "the Hamiltonian is not finite")
        # Moves later and moves earlier are apart, since each meets its own end of a slope's range.
        sides = np.array([widths + slopes, widths - slopes])
        for k, track in enumerate(self.tracks):
            if self.model.breaks.is_near(track.nodes.t[-1], _ON_CORNER * self.model.horizon):
                sides[:, k + 1] = [self._price_beside_a_jump(k, way) for way in (1, -1)]
        is_known, blocked = np.isfinite(sides.ravel()), np.array(self._blocked_moves())
        prices = np.where(is_known, sides.ravel(), 0) / size
        found = linprog(
            prices,
            A_ub=block_diag(blocked, -blocked),
            b_ub=np.zeros(2 * len(blocked)),
            bounds=np.c_[0 * prices, is_known],
        )
        side, k = divmod(int(np.argmin(prices * found.x)), len(slopes))
        way = ("later", "earlier")[side]
        return Check(
            name,
            min(abs(found.fun), self.room),
            limit,
            f"ending {self.names[k - 1]} {way}" if found.fun else "",
        )

    def complementarity(self) -> Iterator[tuple[float, str]]:
        """An inequality's multiplier has the right sign, and is zero unless the inequality binds."""
        cost = self.sizes.cost
        for k, (track, sizes) in enumerate(zip(self.tracks, self.sizes.limits, strict=True)):
            masses, excess = track.nodes.masses, track.phase.at(track.nodes, "limits")
            if self.endings[k] is Ending.GUARD_ON_ENTRY:
                # Here the inequality is that the guard holds.
                masses, excess = masses.copy(), excess * np.append(np.ones(len(sizes) - 1), -1)
                masses[:, -1] = np.append(-self._guard_multipliers(k)["guard"], np.zeros(len(masses) - 1))
            total = np.maximum(np.abs(masses).sum(axis=0) * sizes, cost)
            errors = np.abs(masses * excess).sum(axis=0) + np.maximum(-masses, 0).sum(axis=0) * sizes
            labels = [*track.phase.definition.path_constraints, "the guard"]
            for label, error, used in zip(labels, errors / total, np.abs(masses).sum(axis=0), strict=False):
                if used:
                    yield error, f"{label} in {self.names[k]}"
        for label, limit in self.model.run_constraints.items():
            price, (slack, size) = self.result.constraints[label].shadow_price, self.slacks[label]
            wrong_sign = 0 if limit.relation == "==" else max(-price, 0) * size
            yield (abs(price * slack) + wrong_sign) / max(abs(price) * size, cost), label


def _least_drift(defects: Array, widths: Array) -> Array:
    """For each column, how near zero the running sum of the defects can be kept, each moved by up to its width."""
    least = np.zeros(defects.shape[1])
    for sign in (1, -1):
        forced = np.cumsum(sign * defects - widths, axis=0)
        # A later rise can be met halfway, by going below zero before it.
        rises = (forced - np.minimum.accumulate(forced)) / 2
        least = np.maximum(least, np.maximum(forced, rises).max(axis=0))
    return least


def _averaged_end(t: Array, integrals: Array, gains: Array, widths: Array) -> tuple[float, float]:
    """H at the last of `t` as a range, from its integral over each step and the range of its gain at each node.

    The average goes back no further than to a corner that leaves the gain open, if there is room.
    """
    unsure = np.flatnonzero(widths)
    start = max(min(unsure[-1], len(integrals) - _FEWEST_AVERAGED), 0) if len(unsure) else 0
    start = min(start, int(np.searchsorted(t, t[-1])) - 1)
    length = t[-1] - t[start]
    position = (t[start:] - t[start]) / length
    return integrals[start:].sum() / length + gains[start:] @ position, widths[start:] @ position


def _fit(normals: Array, open_normals: Array, defect: Array, width: Array) -> Array:
    """The multipliers of the rows of `normals` that best explain `defect`. Both are ranges."""
    fitted = np.linalg.lstsq(normals.T, defect)[0].astype(float)
    if not width.any() and not open_normals.any():
        return fitted
    # For each choice of signs, a linear program in the multipliers' sizes and the most that is left unexplained.
    scale, lengths = (
        max(np.abs(defect).max(), width.max()) or 1.0,
        (np.abs(normals) + open_normals).max(axis=1),
    )
    lengths[lengths == 0] = 1
    best = fitted, np.inf
    for signs in product((1, -1), repeat=len(fitted)):
        along, across = normals.T * signs / lengths, open_normals.T / lengths
        rows = np.c_[np.vstack([along - across, -along - across]), -np.ones(2 * len(defect))]
        found = linprog(np.eye(len(fitted) + 1)[-1], rows, np.append(width + defect, width - defect) / scale)
        if found.success and found.fun < best[1]:
            best = found.x[:-1] * signs * scale / lengths, found.fun
    return best[0]
