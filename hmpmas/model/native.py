"""Kernels as generated C: when to compile, and a per-user cache that is safe to share and to damage."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import weakref
from pathlib import Path

import casadi as ca

from hmpmas.errors import SystemFailure
from hmpmas.model.compiled import Model, lock, model_for
from hmpmas.problem.definition import Problem

# Without fused multiply-adds the C gives the virtual machine's numbers, so either may serve any sweep.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared")
_SUFFIX = ".dll" if os.name == "nt" else ".so"
# Compiling an instruction takes about as long as interpreting it this many times.
_COMPILE_TO_RUN_RATIO = 40_000
# A solve with search takes at least this many steps in each phase.
_STEPS_PER_SOLVE = 2_000
_given_up: weakref.WeakSet[Model] = weakref.WeakSet()


def prepare(problem: Problem, expected_solves: int) -> None:
    """Compile before a batch of solves, if the setting demands it or the batch will repay it."""
    model, _ = model_for(problem)
    if problem.settings.method == "hmp" and not choose(model, problem.settings.native):
        upgrade(model, problem.settings.native, expected_solves * _STEPS_PER_SOLVE * len(model.layouts))


def choose(model: Model, setting: bool | str) -> bool:
    """Whether a solve starts on compiled kernels. `auto` takes them if they are cached."""
    if setting is False:
        return False
    with lock:
        if not model.compiled and not _load_cached(model) and setting is True:
            _compile(model)
        return bool(model.compiled)


def upgrade(model: Model, setting: bool | str, steps_ahead: int = 0) -> bool:
    """For `auto`: compile once interpreting has cost as much as compiling would. True if compiled.

    Not knowing how long the work will last, this never takes more than twice the better choice's time.
    """
    due = model.interpreted_steps + steps_ahead > _COMPILE_TO_RUN_RATIO * len(model.layouts)
    if setting == "auto" and due and not model.compiled and model not in _given_up:
        with lock:
            try:
                if not _load_cached(model):
                    _compile(model)
            except SystemFailure:
                _given_up.add(model)
    return setting is not False and bool(model.compiled)


def cache_folder() -> Path:
    if chosen := os.environ.get("HMPMAS_CACHE_DIR"):
        return Path(chosen)
    import platformdirs

    return Path(platformdirs.user_cache_dir("hmpmas"))


@functools.cache
def _toolchain_digest() -> bytes:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    facts = (ca.__version__, platform.system(), platform.machine())
    return hashlib.sha256(repr(facts).encode() + b"".join(path.read_bytes() for path in sources)).digest()


def _key(model: Model) -> str:
    return hashlib.sha256(_toolchain_digest() + model.signature.encode()).hexdigest()[:32]


def _library_name(model: Model, content: bytes) -> str:
    return f"{_key(model)}-{hashlib.sha256(content).hexdigest()[:32]}{_SUFFIX}"


def _load_cached(model: Model) -> bool:
    """A library's name holds its checksum, because loading a truncated one can kill the process."""
    with contextlib.suppress(OSError):
        for path in sorted(cache_folder().glob(f"{_key(model)}-*{_SUFFIX}")):
            with contextlib.suppress(OSError, RuntimeError):
                if path.name == _library_name(model, path.read_bytes()):
                    _load(model, path)
                    return True
            with contextlib.suppress(OSError):
                path.unlink()
    return False


def _load(model: Model, path: Path) -> None:
    library = ca.Importer(str(path.absolute()), "dll")
    model.compiled = {
        (index, name): ca.external(f"phase{index}_{name}", library) for index, name in model.hot_kernels
    }


def _compiler() -> list[str]:
    candidates = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    for command in candidates:
        if command and shutil.which(command[0]):
            return command
    raise SystemFailure(
        "native kernels need a C compiler, and none was found (CC, cc, gcc, clang). "
        "Install one, or set solver.native to auto or false."
    )


def _compile(model: Model) -> None:
    compiler = _compiler()
    generator = ca.CodeGenerator("kernels")
    for index, name in model.hot_kernels:
        generator.add(model.kernel(index, name, native=False))
    try:
        with tempfile.TemporaryDirectory(prefix="hmpmas-", ignore_cleanup_errors=True) as scratch:
            source, built = Path(scratch, "kernels.c"), Path(scratch, f"kernels{_SUFFIX}")
            source.write_text(generator.dump())
            command = [*compiler, *_FLAGS, str(source), "-o", str(built), "-lm"]
            finished = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if finished.returncode:
                raise RuntimeError(finished.stderr.strip()[-500:] or f"exit code {finished.returncode}")
            _load(model, _store(model, built))
    except (OSError, RuntimeError) as error:
        raise SystemFailure(
            f"{compiler[0]} could not build native kernels: {error}. Set solver.native to auto or false."
        ) from error


def _store(model: Model, built: Path) -> Path:
    """Move a library into the cache in one step, and say where it is. Without a cache it stays put."""
    content = built.read_bytes()
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        target = folder / _library_name(model, content)
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            Path(shutil.copy(built, staging)).replace(target)
    except OSError:
        return built
    return target
