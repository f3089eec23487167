"""The program: its set-up, its commands and how it ends."""

import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import jax
import typer

from jaxmoveout import InputError, InputWarning, __version__
from jaxmoveout.cli import (
    demo,
    fields,
    forward,
    grid,
    inverse,
    reproduce,
    resort,
    seismic,
    uncertainty,
)
from jaxmoveout.cli.common import as_flags

SIGNALLED = 128  # a command that a signal stops exits with this plus the signal's number
# Tools such as `timeout` send a signal twice, and the second must not cut short the saving.
REPEAT_INTERVAL = 2.0  # s

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo, forward.model, forward.trace, inverse.invert, uncertainty.feasibility,
    uncertainty.ensemble, seismic.synth, resort.resort, seismic.scan, seismic.picks, seismic.strip,
    seismic.ss, grid.grid, fields.fields, reproduce.reproduce,
):  # fmt: skip
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxmoveout {__version__} (jax {jax.__version__}, Python {sys.version.split()[0]})")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Seismic reflection moveout in anisotropic rock. Units are km, s and degrees."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command in double precision. Bad input prints one message, and exits with 2."""
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(100_000)  # imports and tracing make many objects that stay
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in sys.stdout, sys.stderr:
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    with warnings.catch_warnings(), _interruptible():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmoveout")
        except InputError as error:
            print(f"error: {as_flags(str(error))}", file=sys.stderr)
            sys.exit(2)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, so a command can save its work, but keep its exit code."""
    received: list[tuple[int, float]] = []

    def interrupt(number: int, _: object) -> None:
        if not received or time.monotonic() > received[-1][1] + REPEAT_INTERVAL:
            received.append((number, time.monotonic()))
            raise KeyboardInterrupt

    # Only the main thread may set handlers. A signal that the parent process ignores stays ignored.
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, interrupt)
        for number in (signal.SIGINT, signal.SIGTERM)
        if in_main_thread and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    threads = set(threading.enumerate())
    try:
        yield
    except SystemExit as end:
        # Typer ends any KeyboardInterrupt with the code of Ctrl-C.
        if received and end.code == SIGNALLED + signal.SIGINT:
            _cancel_timers(set(threading.enumerate()) - threads)
            sys.exit(SIGNALLED + received[-1][0])
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _cancel_timers(threads: set[threading.Thread]) -> None:
    """Cancel the timers among some threads.

    Interrupted as it looks for devices, JAX leaves a timer that delays the exit by a minute.
    """
    for thread in threads:
        if isinstance(thread, threading.Timer):
            thread.cancel()


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {as_flags(str(message))}", file=sys.stderr)
