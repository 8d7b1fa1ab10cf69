import ast
from graphlib import TopologicalSorter
from pathlib import Path

import hmpmas


def imports_of(path):
    """Those inside functions too."""
    nodes = [
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
    ]
    return {
        name for node in nodes for name in (node.module, *(f"{node.module}.{x.name}" for x in node.names))
    }


def test_no_circle_of_imports_passes_through_results():
    paths = (Path(hmpmas.__file__).parent / "result").glob("*.py")
    graph = {f"hmpmas.result.{path.stem}": imports_of(path) for path in paths}
    needed = {
        name.split(".")[1] for name in TopologicalSorter(graph).static_order() if name.startswith("hmpmas.")
    }
    assert needed == {"errors", "problem", "result", "version"}
