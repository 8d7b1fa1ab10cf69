"""LLVM: from its language to machine code for this processor, and from there into this process."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import threading

import llvmlite
import llvmlite.binding as llvm

from hmpmas.errors import SystemFailure
from hmpmas.jit.runtime import PYTHON_FUNCTIONS

# LLVM's modules share one context, which takes one thread at a time.
_lock = threading.RLock()


@functools.cache
def processor() -> tuple[str, str, str, str]:
    """All that machine code depends on, but its source."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


@functools.cache
def _initialise() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in PYTHON_FUNCTIONS:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)


def _target(level: int) -> llvm.TargetMachine:
    _initialise()
    triple, name, features, _ = processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=level, jit=True)


def machine_code(text: str, level: int, optimise: bool) -> bytes:
    """An object file. `level`, from 0 to 3, is the code generator's effort; `optimise` first rewrites the source."""
    with _lock, _target(level) as target, llvm.parse_assembly(text) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        if optimise:
            # Loops here are short, and those that gain from vectors have them written out.
            tuning = llvm.create_pipeline_tuning_options(speed_level=level)
            tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = False
            passes = llvm.create_pass_builder(target, tuning)
            passes.getModulePassManager().run(module, passes)
        return target.emit_object(module)


def machine_code_apart(text: str, level: int) -> bytes:
    """Optimised, in a process that Ctrl-C can end. LLVM hears no signal, and a thread cannot be left in it at exit."""
    script = "from hmpmas.jit.machine import _serve; _serve()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = [sys.executable or "", "-P", "-c", script, str(level)]
        done = subprocess.run(command, input=text.encode(), env=environment, capture_output=True, check=True)
        if content := done.stdout.partition(_mark())[2]:
            return content
    # Python may be embedded in a program that cannot be started so. And a fault of the text shows itself here.
    return machine_code(text, level, optimise=True)


def _serve() -> None:
    content = machine_code(sys.stdin.buffer.read().decode(), int(sys.argv[1]), optimise=True)
    sys.stdout.buffer.write(_mark() + content)
    sys.stdout.buffer.flush()
    os._exit(0)


def _mark() -> bytes:
    """Sets the code apart from whatever Python prints as it starts, and shows that it is for this processor."""
    return repr(processor()).encode()


class Code:
    """Object files that have been loaded. Their addresses are good for as long as this lives."""

    def __init__(self, *objects: bytes) -> None:
        with _lock:
            try:
                llvm.check_jit_execution()
            except OSError as error:
                raise SystemFailure(f"this system does not let hmpmas run compiled code: {error}") from error
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
            # LLVM reads the files in place.
            self._objects = objects
            for content in objects:
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
            self._engine.finalize_object()

    def address(self, symbol: str) -> int:
        with _lock:
            return self._engine.get_function_address(symbol)
