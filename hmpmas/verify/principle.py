"""The conditions of the Hybrid Minimum Principle, checked on the stored states, controls and costates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from hmpmas.direct.course import time_rules
from hmpmas.direct.model import Model, Points
from hmpmas.direct.sizes import Sizes
from hmpmas.direct.track import GAUSS_POINTS, Track, best_controls
from hmpmas.problem.definition import Autonomous
from hmpmas.result.types import Array, Ending, Result
from hmpmas.verify.report import Check, worst

# A bound this near, as a share of its size, counts as binding: solvers keep a margin from a course's edges.
_NEAR = 1e-4
# A guard is only just met if, at its rate, it would move by less than this share of its size over the run.
_SHALLOW = 2e-2
_BY_GUARD = (Ending.GUARD, Ending.GUARD_ON_ENTRY)


@dataclass(frozen=True, eq=False)
class Principle:
    model: Model
    result: Result
    tracks: Sequence[Track]
    sizes: Sizes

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
        return self.tracks[k].costate_sizes(self.sizes.states[k], self.sizes.cost)

    def costate_equation(self) -> Iterator[tuple[float, str]]:
        """-d costate / dt = dH/dx, integrated over each step, with the defects summed from the phase's end."""
        for k, track in enumerate(self.tracks):
            summed = np.cumsum(track.costate_defects()[::-1], axis=0)
            errors = np.abs(summed).max(axis=0) / self._costate_sizes(k)
            for state, error in zip(track.phase.definition.states, errors, strict=True):
                yield error, f"{state} in {self.names[k]}"

    def _exit(self, k: int) -> tuple[Points, str]:
        """The end of phase k, and the quantity that values what follows it."""
        point = self.tracks[k].nodes[-1:]
        if k == len(self.tracks) - 1:
            return point, "final_value"
        following = self.tracks[k + 1]
        return replace(point, after=following.nodes.costate[0] + following.pressure("x")[0]), "switch_value"

    def _unexplained_jump(self, k: int) -> Array:
        """The costate at the end of phase k, less all that makes it up but the guard's term."""
        track, (point, value) = self.tracks[k], self._exit(k)
        return track.nodes.costate[-1] - track.pressure("x")[-1] - track.phase.at(point, value, "x")[0]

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
        defect = self._unexplained_jump(k) - self._guard_terms(k, known, "x")
        normals = np.array([track.phase.at(end, name, "x")[0] * states for name in unknown]).reshape(
            -1, len(states)
        )
        fitted = np.linalg.lstsq(np.nan_to_num(normals.T), np.nan_to_num(defect * states))[0]
        return known | dict(zip(unknown, fitted, strict=True))

    def _guard_terms(self, k: int, multipliers: dict[str, float], by: str) -> Array | float:
        phase, end = self.tracks[k].phase, self.tracks[k].nodes[-1:]
        return sum(value * phase.at(end, name, by)[0] for name, value in multipliers.items() if value)

    def costate_jump(self, k: int) -> tuple[float, str]:
        """costate(t-) = jump' costate(t+) + grad entry cost + multiplier grad guard, or the terminal form."""
        defect = self._unexplained_jump(k) - self._guard_terms(k, self._guard_multipliers(k), "x")
        errors = np.abs(defect) / self._costate_sizes(k)
        state = self.tracks[k].phase.definition.states[np.argmax(errors)]
        return errors.max(), f"{state} at the end of {self.names[k]}"

    def hamiltonian_minimisation(self) -> Check:
        """The integral of H(u) - min H, which is about what better controls would save."""
        gaps = {
            name: track.hamiltonian_gaps(controls, limits).sum() / self.sizes.cost
            for name, track, controls, limits in zip(
                self.names, self.tracks, self.sizes.controls, self.sizes.limits, strict=True
            )
            if len(controls)
        }
        check = worst(
            "Hamiltonian minimisation", 1e-4, ((gap, f"most in {name}") for name, gap in gaps.items())
        )
        return replace(check, error=float(sum(gaps.values()))) if gaps else check

    def _end_hamiltonians(self, k: int) -> tuple[float, float, float]:
        """H at the start and at the end of phase k, and the size of its terms.

        As dH/dt is H's explicit derivative by time, both follow from averages over the phase. Those are far
        more accurate than H at a single point, and they hold where costates are saw-toothed.
        """
        track = self.tracks[k]
        phase, nodes, length = track.phase, track.nodes, track.steps.sum()
        if length == 0:
            point = replace(nodes[:1], costate=track.leaving.costate)
            point = replace(
                point, u=best_controls(phase, point, self.sizes.controls[k], self.sizes.limits[k])
            )
            value, pushed = phase.at(point, "hamiltonian")[0, 0], track.pressure("t")[:, 0]
            return value - pushed[0], value + pushed[1:].sum(), abs(value)
        inside = track.inside
        mean = track.integrate(phase.at(inside, "hamiltonian")).sum() / length
        terms = np.abs(inside.costate * phase.at(inside, "rates")).sum(axis=1, keepdims=True)
        explicit = phase.at(inside, "hamiltonian", "t")
        position = (nodes.t - nodes.t[0]) / length
        by_step, pushed = track.integrate(explicit)[:, 0], track.pressure("t")[:, 0]
        moment = track.integrate(explicit, GAUSS_POINTS)[:, 0] * np.diff(position) + by_step * position[:-1]
        rise, total = moment.sum() + pushed @ position, by_step.sum() + pushed.sum()
        return mean + rise - total, mean + rise, abs(mean) + track.integrate(terms).sum() / length

    def _time_slopes(self) -> tuple[Array, float]:
        """d cost / d (each time), which is H(t-) - H(t+) and the switch's explicit derivatives; and a size."""
        slopes, size = np.zeros(len(self.tracks) + 1), self.sizes.cost / self.model.horizon
        for k, track in enumerate(self.tracks):
            first, last, terms = self._end_hamiltonians(k)
            point, value = self._exit(k)
            slopes[k] -= first
            slopes[k + 1] += last + track.phase.at(point, value, "t")[0, 0]
            slopes[k + 1] += np.sum(self._guard_terms(k, self._guard_multipliers(k), "t"))
            size = max(size, terms)
        return slopes, size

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

    def hamiltonian_continuity(self) -> Check:
        """No move of the times that their rules allow lowers the cost: H is continuous, or has the right sign."""
        name, limit = "Hamiltonian continuity", 1e-3
        slopes, size = self._time_slopes()
        if not np.isfinite(slopes).all():
            return Check(name, np.nan, limit, "the Hamiltonian is not finite")
        blocked = np.array(self._blocked_moves())
        found = linprog(slopes / size, A_ub=blocked, b_ub=np.zeros(len(blocked)), bounds=(-1, 1))
        k = int(np.argmin(slopes * found.x))
        way = "later" if found.x[k] > 0 else "earlier"
        return Check(name, abs(found.fun), limit, f"ending {self.names[k - 1]} {way}" if found.fun else "")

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
        for (label, limit), size in zip(
            self.model.run_constraints.items(), self.sizes.run_constraints, strict=True
        ):
            stored = self.result.constraints[label]
            wrong_sign = 0 if limit.relation == "==" else max(-stored.shadow_price, 0) * size
            error = abs(stored.shadow_price * stored.slack) + wrong_sign
            yield error / max(abs(stored.shadow_price) * size, cost), label
