from __future__ import annotations
from hmpmas.jit.language import Arena, Struct, compiled, new, struct
from hmpmas.solver.local.workspace import Workspace
@struct
class MatrixFree(Struct):
    count: int
@compiled
def new_matrix_free(arena: Arena, work: Workspace) -> MatrixFree:
    return new(arena, MatrixFree)
@compiled
def matrix_free_step(work: Workspace, free: MatrixFree, outer: bool, damping: float) -> bool:
    return False
