"""How far from level the Hamiltonian of a solved run is."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Struct, Vector, compiled, copy, struct, vector
from hmpmas.solver.mesh.hamiltonian import hamiltonian
from hmpmas.solver.solution import Solution


@struct
class Levels(Struct):
    # At each knot of each leg: H, less what explicit time and the switches have added to it.
    values: Vector


@compiled
def measure_levels(arena: Arena, solution: Solution, levels: Levels) -> None:
    stepper, count, level = solution.work.stepper, 0, 0.0
    for track in solution.work.run.tracks:
        n, before, rate_before = track.model.states, 0.0, 0.0
        seed, slopes = vector(arena, n + 1), vector(arena, n + track.model.controls + 1)
        for node, row in enumerate(track.rows):
            copy(seed, track.adjoint.costates[node])
            seed[n] = 1.0
            track.model.flow.adjoint(row, stepper.constants, seed, slopes)
            now = hamiltonian(stepper, track, row, seed)
            if node > 0:
                level += now - before - (row[-2] - track.rows[node - 1, -2]) * (slopes[-1] + rate_before) / 2
            before, rate_before = now, slopes[-1]
            if node % track.stride == 0:
                levels.values[count] = level
                count += 1
