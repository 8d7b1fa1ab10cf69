"""What cannot be compiled is refused with its place, and checked code catches the faults that remain."""

import runpy
import subprocess
import sys
import textwrap

import pytest

from hmpmas.jit.library import Library
from hmpmas.jit.writer import NotCompilable

HEAD = """\
import math
from hmpmas.jit.language import *
shadowed = 1.0
@struct
class Box(Struct):
    values: Vector
    table: Matrix
    arena: Arena
    kernel: Kernel
def plain(): pass
@compiled
def nothing(x: int) -> None: pass
@compiled
"""
SIGNATURE = "def f(box: Box, n: int, x: float) -> float:\n"
FIRST_LINE = HEAD.count("\n") + 1


def function_of(tmp_path, text):
    (tmp_path / "sample.py").write_text(HEAD + text)
    return runpy.run_path(tmp_path / "sample.py")["f"]


# The mistake is on the last line of each.
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("assert n > 0", "Assert is not supported"),
        ("y: float = 1.0", "AnnAssign is not supported"),
        ("y = [1, 2]", "cannot translate"),
        ("y = 'text'", "not a number"),
        ("y = 2**3 + 99999999999999999999", "64 bits"),
        ("y = missing", "cannot translate"),
        ("y = math.missing", "missing"),
        ("y = n & 1", "BitAnd"),
        ("y = x // 2", "FloorDiv"),
        ("y = x % 2", "Mod"),
        ("y = box is box", "Is is not supported"),
        ("y = box.values + 1", "expected"),
        ("y = box.values[x]", "expected <class 'int'>"),
        ("y = box.values[::2]", "cannot translate"),
        ("y = box.table[0, 1:]", "cannot translate"),
        ("y = box.values.shape[1]", "expected"),
        ("y = box.absent", "no field absent"),
        ("y = x.real", "no fields"),
        ("y = x[0]", "expected an array"),
        ("y = (n, n)[0]", "expected an array"),
        ("y = len((n, n))", "expected an array"),
        ("y = max(box.values)", "argument"),
        ("y = max(x, 1.0, key=abs)", "no keywords"),
        ("y = math.log(x, 2)", "argument"),
        ("y = math.exp(x)", "not marked as compiled"),
        ("y = n if x > 0 else x", "expected <class 'int'>"),
        ("y = n or 1", "expected <class 'bool'>"),
        ("y = nothing(1)", "no value"),
        ("y = new(box.arena, int)", "only structs"),
        ("y = new_list(box.arena, float, 2)", "only integers or structs"),
        ("n = x", "expected <class 'int'>"),
        ("n /= 2", "expected <class 'int'>"),
        ("a, b = box.values", "tuple of 2"),
        ("a, b = 1, 2, 3", "tuple of 2"),
        ("box.table[0] = box.values", "no elements"),
        ("box.values[:] = 0.0", "cannot translate"),
        ("box.kernel(box.values)", "4 vectors"),
        ("release(box)", "Arena"),
        ("plain()", "not marked as compiled"),
        ("nothing(x)", "expected <class 'int'>"),
        ("nothing()", "argument"),
        ("if x: pass", "expected <class 'bool'>"),
        ("for i in range(0, n, 2): pass", "no step"),
        ("for i in range(x): pass", "expected <class 'int'>"),
        ("for i in (1, 2): pass", "expected an array"),
        ("for i, y in enumerate(box.values, 1): pass", "one argument"),
        ("for i, y in enumerate(box.values, start=1): pass", "one argument"),
        ("return", "expected <class 'float'>"),
        ("if n > 0:\n    y = x\nreturn y", "`y` may be read before it is set"),
        ("if n > 0:\n    y = x\nelse:\n    y += 1", "`y` may be read"),
        ("for i in range(n):\n    pass\nreturn i", "`i` may be read"),
        ("while n > 0:\n    y = x\nreturn y", "`y` may be read"),
        ("while True:\n    if n > 0:\n        break\n    y = x\nreturn y", "`y` may be read"),
        ("shadowed = shadowed + 1", "`shadowed` may be read"),
        ("_ = x\nreturn _", "`_` may be read"),
        ("if n > 0:\n    return x", "nothing to return"),
        ("for i in range(n):\n    return x", "nothing to return"),
        ("while True:\n    break", "nothing to return"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, body, message):
    function = function_of(tmp_path, SIGNATURE + textwrap.indent(body, "    "))
    with pytest.raises(NotCompilable) as refusal:
        Library([function])
    place, _, text = str(refusal.value).partition(": ")
    assert place == f"sample.py:{FIRST_LINE + len(body.splitlines())}"
    assert message in text


@pytest.mark.parametrize(
    "text",
    [
        "def f(x) -> None: pass",
        "def f(x: int): pass",
        "def f(*x: int) -> None: pass",
        "def f(x: Vector) -> None: pass",
        "def f(box: Box) -> Vector: return box.values",
        "def f(n: int, box: Box) -> Box: return box",
        "def f() -> None: pass\nnamesake = f\n@compiled\ndef f() -> None: namesake()",
    ],
)
def test_a_signature_is_refused_with_its_line(tmp_path, text):
    with pytest.raises(NotCompilable, match=r"^sample\.py:\d+: "):
        Library([function_of(tmp_path, text)])


@pytest.mark.parametrize(
    ("expression", "n", "fault"),
    [
        ("box.values[n]", 3, "out of bounds"),
        ("box.values[n]", -1, "out of bounds"),
        ("box.table[0, n]", 2, "out of bounds"),
        ("box.values[1:n]", 4, "out of bounds"),
        ("copy(box.values[:n], box.values)", 2, "out of bounds"),
        ("copy(box.values[n:], box.values[:2])", 1, "overlapping arrays"),
        ("1 // n", 0, "division by zero"),
        ("box.arena.last_block", 0, "a struct that is not set"),
    ],
)
def test_checked_code_ends_at_a_fault_and_names_its_line(tmp_path, monkeypatch, expression, n, fault):
    driver = f"""
import resource
from hmpmas.jit.library import Library
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
box = Box()
box.values, box.table = [1, 2, 3], [[1, 2], [3, 4]]
Library([f])[f](box, {n}, 0.0)
"""
    (tmp_path / "sample.py").write_text(f"{HEAD}{SIGNATURE}    {expression}\n    return x{driver}")
    monkeypatch.setenv("HMPMAS_CHECK_BOUNDS", "1")
    run = subprocess.run([sys.executable, tmp_path / "sample.py"], capture_output=True, text=True)
    assert run.returncode != 0 and f"{fault} at sample.py:{FIRST_LINE + 1}" in run.stderr
