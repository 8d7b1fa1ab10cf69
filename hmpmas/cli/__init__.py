"""The `hmpmas` command: it finds a subcommand, and turns what goes wrong into a message and an exit code."""

from __future__ import annotations

import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import click

from hmpmas.cli.common import BAD_INPUT, FAILURE, INTERRUPTED, print_error
from hmpmas.errors import HmpmasError, InputError
from hmpmas.problem.mistakes import suggestion
from hmpmas.version import __version__

# Described here so that `hmpmas --help` imports none of them.
COMMANDS = {
    "example": "List the example problems, or print one.",
    "check": "Report the mistakes in a problem file.",
    "solve": "Find the cheapest policy for a problem.",
    "simulate": "Run a given policy, or none.",
    "sweep": "Solve a problem at many parameter values.",
    "show": "Summarise a result or a sweep.",
    "verify": "Check a result by independent methods.",
    "plot": "Draw a result or a sweep.",
    "compare": "Set several results side by side.",
    "export": "Write a result or a sweep's table as CSV.",
    "derive": "Print a problem's equations and optimality conditions.",
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return importlib.import_module(f"hmpmas.cli.{cmd_name}").command
        if not ctx.resilient_parsing:
            ctx.fail(f"No such command {cmd_name!r}; {suggestion(cmd_name, COMMANDS, 'see the help.')}")
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        _escape_what_cannot_be_encoded()
        try:
            with _interrupts_kept():
                try:
                    return super().invoke(ctx)
                finally:
                    # A full disk or a closed pipe shows up here, while it can still be reported.
                    if sys.stdout is not None:
                        sys.stdout.flush()
        except (click.ClickException, click.exceptions.Exit):
            raise
        except (Exception, KeyboardInterrupt) as error:
            ctx.exit(_report(error))


def _report(error: BaseException) -> int:
    """Say what went wrong, and return the exit code."""
    if isinstance(error, KeyboardInterrupt | click.Abort):
        print_error("interrupted")
        return INTERRUPTED
    if isinstance(error, HmpmasError):
        print_error(str(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    if isinstance(error, OSError):
        _drop_unwritable_output()
        if not isinstance(error, BrokenPipeError):
            print_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    elif isinstance(error, MemoryError):
        print_error("out of memory")
    elif sys.flags.dev_mode:
        raise error
    else:
        print_error(
            f"{type(error).__name__}: {error}\n"
            "This is a fault in hmpmas. Run again with PYTHONDEVMODE=1 for the details to report."
        )
    return FAILURE


def _escape_what_cannot_be_encoded() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _drop_unwritable_output() -> None:
    """Otherwise Python tries to write it again at exit, and prints that failure too."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _interrupts_kept() -> Iterator[None]:
    """Compiled libraries turn Ctrl-C into errors of their own. Turn those back."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception as error:
        if interrupted:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done, 1 a file or system failure, 2 bad input, "
    "3 not converged or not verified, 130 interrupted.",
)
@click.version_option(__version__, prog_name="hmpmas", message="%(prog)s %(version)s")
def main() -> None:
    """When to switch policy, and how hard to act in between: hybrid optimal control by the Hybrid Minimum
    Principle.

    \b
    Example:
      hmpmas example workplace > workplace.yaml
      hmpmas solve workplace.yaml
    """
