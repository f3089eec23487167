"""The program: its set-up, its commands and how it ends."""

import gc
import os
import sys
import warnings
from typing import Annotated

import jax
import typer

from jaxmoveout import InputError, InputWarning, __version__
from jaxmoveout.cli import demo, forward, grid, inverse, reproduce, resort, seismic, uncertainty
from jaxmoveout.cli.common import as_flags

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo, forward.model, forward.trace, inverse.invert, uncertainty.feasibility,
    uncertainty.ensemble, seismic.synth, resort.resort, seismic.scan, seismic.picks, seismic.strip,
    seismic.ss, grid.grid, reproduce.reproduce,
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
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(100_000)  # imports and tracing make many objects that stay
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in sys.stdout, sys.stderr:
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmoveout")
        except InputError as error:
            print(f"error: {as_flags(str(error))}", file=sys.stderr)
            sys.exit(2)


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {as_flags(str(message))}", file=sys.stderr)
