"""What ``invert`` does when it is given gathers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Context, Option

import jaxmoveout as jm
from jaxmoveout.base.errors import warn
from jaxmoveout.cli.common import numbers
from jaxmoveout.cli.gather_options import moved_headers, open_gathers
from jaxmoveout.io.gather_reader import converted_wave_component
from jaxmoveout.io.problems import EventUse, as_measurements, read_start, read_tables
from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.registry import kind_of

BottomTimes = Annotated[
    str | None,
    Option("--t0", help="Each bottom's two-way time (s), mid-survey."),
]
TimesFile = Annotated[
    Path | None,
    Option(metavar="TIMES.csv", help="Write the times that were measured."),
]
Converted = Annotated[
    Path | None,
    Option(metavar="PS.sgy", help="PS gathers of the same reflectors."),
]
ConvertedMode = Annotated[
    str | None,
    Option(help="Their mode on the way up: SV, or S1 unless all rock is TI."),
]
MaxTraces = Annotated[int, Option(help="Of a larger file, use an even sample of this many.")]


# The only values that these options may have in a fit to gathers.
_FOR_GATHERS = dict(objective="joint", loss="huber", optimizer="lm")
# For each of these options, the one without which it does nothing.
_NEEDS = dict(ps_mode="ps", corridor="guide", guide_units="guide")
_NEEDS |= dict(horizon_units="horizon", horizon_points="horizon")
_NEEDS |= dict(misties="blind_wells", grid_step="depth_grids")
_NEED_TABLES = (
    *("estimate_priors", "scheduler", "unlinked", "coordinates", "cdp_spacing"),
    *("function_units", "horizon", "well_head", "blind_wells"),
)
_NOT_FOR_PROFILES = "max_steps", "optimizer", "search_steps", "estimate_priors", "scheduler"
_NEED_GATHERS = (
    *("t0", "times", "ps", "ps_mode", "max_traces", "guide", "corridor", "guide_units"),
    *("supergather", "bin_size", "header", "units", "dt", "component", "statics", "wavelet"),
)


class SurveyGathers(NamedTuple):
    """The P-wave gathers of a fit, and its PS gathers if there are any."""

    gathers: Sequence[jm.Gather]
    converted: Sequence[jm.Gather] | None


def check_options(context: Context | None, with_gathers: bool) -> None:
    """Refuse any option given to ``invert`` that would do nothing with this kind of data."""
    for option in context.command.params if context else ():
        name, source = option.name, context and context.get_parameter_source(option.name or "")
        if not context or not name or not source or source.name == "DEFAULT":
            continue
        if with_gathers and context.params[name] != _FOR_GATHERS.get(name, context.params[name]):
            raise jm.InputError(
                f"gathers are fitted with {option.opts[0]} {_FOR_GATHERS[name]}; for another, "
                "save their times with --times, and fit those"
            )
        if not with_gathers and name in _NEED_GATHERS:
            raise jm.InputError(f"{option.opts[0]} needs a file of gathers")
        if with_gathers and name in _NEED_TABLES:
            raise jm.InputError(
                f"{option.opts[0]} is for tables; save the measured times with --times"
            )
        if name in _NEEDS and not context.params[_NEEDS[name]]:
            raise jm.InputError(f"{option.opts[0]} needs --{_NEEDS[name].replace('_', '-')}")
        if name == "noise" and with_gathers and len(context.params["tables"]) == 1:
            raise jm.InputError("--noise is for tables; the errors of traces are measured")


def check_options_of_profiles(context: Context | None) -> None:
    """Warn of any option that does nothing where each velocity function is fitted alone."""
    for option in context.command.params if context else ():
        source = context and context.get_parameter_source(option.name or "")
        if option.name in _NOT_FOR_PROFILES and source and source.name != "DEFAULT":
            warn(f"{option.opts[0]} is not used, since each function is fitted alone")


def open_traces(
    files: list[Path], ps: Path | None, component: str | None, reading: dict
) -> SurveyGathers:
    """Open the one file of P-wave gathers in ``files``, and any file ``ps`` of PS gathers.

    ``component`` is that of the P waves. Converted waves come from the radial component, or else
    the inline, if their file marks one. ``reading`` holds the other options of `open_gathers`.
    """
    if len(files) > 1:
        raise jm.InputError(
            f"{files[1]} is a second file of gathers; if it holds converted waves, give it to --ps"
        )
    gathers = open_gathers(files[0], component=component, **reading)
    if ps is None:
        return SurveyGathers(gathers, None)
    horizontal = converted_wave_component(ps, moved_headers(reading["header"]))
    if not horizontal and ps.samefile(files[0]):
        raise jm.InputError(f"{ps} holds the P waves, and marks no radial component for --ps")
    return SurveyGathers(gathers, open_gathers(ps, component=horizontal, **reading))


def fit_traces(
    start: Path,
    file: Path,
    traces: SurveyGathers,
    tables: list[Path],
    t0: str | None,
    mode: str | None,
    from_north: bool,
    options: dict,
) -> jm.Result:
    """Fit the model in the file ``start`` to gathers and any further ``tables``.

    ``traces`` are the opened gathers, and ``file`` is their name for messages. ``t0`` lists the
    two-way time (s) of each layer's bottom, as it was typed. ``from_north`` applies to the tables'
    azimuths, and ``options`` go to `invert_gathers`.

    ``mode`` is that in which converted waves come up. By default it is SV if all layers are
    isotropic or TI, and otherwise S1.
    """
    model, constraints = read_start(start)
    is_ti = all(kind_of(layer.medium).symmetry <= Symmetry.AXIAL for layer in model.layers)
    data = as_measurements(model, read_tables(tables, from_north), EventUse())
    times = numbers(t0, "--t0") if t0 else None
    mode = mode.upper() if mode else "SV" if is_ti else "S1"
    try:
        return jm.invert_gathers(
            model, traces.gathers, *data, constraints=constraints, t0=times,
            converted=traces.converted, converted_mode=mode, **options,
        )  # fmt: skip
    except jm.InputError as error:
        raise jm.InputError(f"fitting {start} to {file}: {error}") from None
