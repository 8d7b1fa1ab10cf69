import gc
from pathlib import Path

import pytest

import hmpmas
from hmpmas.solver.engine import Memory


@pytest.mark.parametrize("name", ["workplace", "repeated_lockdowns"])
def test_a_solve_frees_its_memory_without_the_garbage_collector(name):
    """The collector cannot see how large it is, and would leave gigabytes to a later solve."""
    problem = hmpmas.load(Path(__file__).parents[2] / "configs" / f"{name}.yaml")
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is Memory for each in gc.get_objects())
        assert hmpmas.solve(problem, effort=0.1).converged
        assert sum(type(each) is Memory for each in gc.get_objects()) == before
    finally:
        gc.enable()
