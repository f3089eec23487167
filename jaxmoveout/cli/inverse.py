"""``invert``."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from typer import Argument, Context, Exit, Option

import jaxmoveout as jm
from jaxmoveout.base.errors import Interrupted
from jaxmoveout.cli.common import (
    FromNorth,
    Json,
    Loss,
    Noise,
    Objective,
    Output,
    Plot,
    Scheduler,
    as_flags,
    by_parameter,
    check_outputs,
    cluster,
    emit_json,
    emit_unfinished,
)
from jaxmoveout.cli.depth_conversion import (
    BlindWells,
    DepthGrids,
    GridStep,
    HorizonPoints,
    Horizons,
    HorizonUnits,
    Misties,
    WellHeads,
    horizon_files,
    mistie_sheet,
    read_horizons,
    well_heads,
)
from jaxmoveout.cli.fields import section_with_errors, write_errors
from jaxmoveout.cli.forward import rays_of
from jaxmoveout.cli.gather_options import (
    BinSize,
    Component,
    CorridorWidth,
    GuideFile,
    GuideUnits,
    Header,
    LengthUnits,
    SampleInterval,
    Statics,
    Supergather,
    Wavelet,
    read_guide,
)
from jaxmoveout.cli.prestack import (
    BottomTimes,
    Converted,
    ConvertedMode,
    MaxTraces,
    TimesFile,
    check_options,
    check_options_of_profiles,
    fit_traces,
    open_traces,
)
from jaxmoveout.cli.profiles import common_cautions, profile_sheet, write_profiles
from jaxmoveout.cli.stated_errors import check_measured
from jaxmoveout.data.rows import plan_rows
from jaxmoveout.earth.model import is_open
from jaxmoveout.earth.unbuilt import with_all_bottoms
from jaxmoveout.fitting.blind import well_data_rows
from jaxmoveout.fitting.inversion import MAX_STEPS
from jaxmoveout.gathers.unlinked import has_positions
from jaxmoveout.inverse.survey import survey_area
from jaxmoveout.io.columns import is_events
from jaxmoveout.io.depth_grids import check_grid_path, check_grids, grid_path
from jaxmoveout.io.gather_reader import holds_gathers
from jaxmoveout.io.horizon_files import MOST_POINTS
from jaxmoveout.io.model_writer import model_text
from jaxmoveout.io.problems import EventUse, are_unlinked, as_measurements, read_start, read_tables
from jaxmoveout.io.tables import read_points
from jaxmoveout.prestack.inversion import MAX_TRACES
from jaxmoveout.solver.optax_method import OPTIMIZER_STEPS

if TYPE_CHECKING:
    import optax

UNFINISHED = "the fit was interrupted, with this as its best model so far"
_WITH_ERRORS = "--depths, --errors and --maps, and --depth-grids and --blind-wells,"
ADAM_RATE = 0.05  # the first learning rate
LBFGS_MEMORY = 40  # earlier steps that are kept


def invert(
    start: Annotated[Path, Argument(metavar="START.toml", help="The starting model.")],
    tables: Annotated[
        list[Path],
        Argument(
            metavar="[GATHERS.sgy] [TABLE.csv...]",
            help="Prestack gathers; picks, times, events, VSPs or wells.",
            default_factory=list,
            show_default=False,
        ),
    ],
    output: Output = None,
    json: Json = False,
    noise: Noise = None,
    objective: Objective = "joint",
    loss: Loss = "squares",
    max_steps: Annotated[
        int,
        Option(min=1, max=1_000_000, help="The most steps in a fit; for adam and lbfgs, 20,000."),
    ] = int(MAX_STEPS),
    plot: Plot = None,
    from_north: FromNorth = False,
    depths: Annotated[
        Path | None,
        Option(metavar="DEPTHS.csv", help="Write the bottoms' depths and their errors."),
    ] = None,
    at: Annotated[
        Path | None, Option(metavar="POINTS.csv", help="Give --depths at this table's x and y.")
    ] = None,
    maps: Annotated[
        Path | None, Option(help="Save maps of depth, its error and the residuals.")
    ] = None,
    optimizer: Annotated[
        Literal["lm", "adam", "lbfgs"],
        Option(help="lm is Levenberg-Marquardt: the fastest, and it alone seeks other minima."),
    ] = "lm",
    learning_rate: Annotated[
        float | None, Option(help=f"Adam's first, which then decays. By default {ADAM_RATE}.")
    ] = None,
    t0: BottomTimes = None,
    times: TimesFile = None,
    ps: Converted = None,
    ps_mode: ConvertedMode = None,
    max_traces: MaxTraces = MAX_TRACES,
    guide: GuideFile = None,
    corridor: CorridorWidth = 0.1,
    guide_units: GuideUnits = None,
    supergather: Supergather = 1,
    bin_size: BinSize = None,
    header: Header = None,
    units: LengthUnits = None,
    dt: SampleInterval = None,
    component: Component = None,
    search_steps: Annotated[
        int | None, Option(min=0, help="The most steps in the search for minima, over all starts.")
    ] = None,
    estimate_priors: Annotated[
        bool, Option("--estimate-priors", help="Estimate the priors of fields from the data.")
    ] = False,
    errors: Annotated[
        Path | None, Option(metavar="ERRORS.nc", help="Write a grid of each parameter's error.")
    ] = None,
    scheduler: Scheduler = None,
    unlinked: Annotated[
        bool, Option("--unlinked", help="Events belong to no reflector of the model.")
    ] = False,
    coordinates: Annotated[
        Path | None, Option(metavar="CDPS.csv", help="The cdp, x and y of velocity functions.")
    ] = None,
    cdp_spacing: Annotated[
        float | None, Option(help="Or the km between their CDP numbers, along a line.")
    ] = None,
    function_units: Annotated[
        str | None, Option(help="Those of velocity functions that state none, such as ms,ft/s.")
    ] = None,
    horizon: Horizons = None,
    horizon_units: HorizonUnits = None,
    horizon_points: HorizonPoints = MOST_POINTS,
    well_head: WellHeads = None,
    blind_wells: BlindWells = False,
    misties: Misties = None,
    depth_grids: DepthGrids = None,
    grid_step: GridStep = None,
    statics: Statics = None,
    wavelet: Wavelet = "zero-phase",
    context: Context = None,  # type: ignore[assignment]
) -> None:
    """Fit a model to prestack gathers, tables or horizons, with error bars."""
    exports = horizon_files(horizon)
    heads = well_heads(well_head, tables)
    if not tables and not exports:
        raise jm.InputError("there is nothing to fit: give gathers, tables or --horizon")
    inputs = [start, *tables, *(file for _, file in exports), at, ps, guide, coordinates]
    check_outputs(inputs, output, depths, times, errors, misties, plot=plot, maps=maps)
    if depth_grids:
        check_grid_path(depth_grids)
        reflectors = range(1, len(jm.read_model(start).layers) + 1)
        check_outputs(
            inputs,
            *(grid_path(depth_grids, n, kind) for n in reflectors for kind in ("depth", "std")),
        )
    gather_files = [path for path in tables if holds_gathers(path)]
    check_options(context, with_gathers=bool(gather_files))
    if at and not depths:
        raise jm.InputError("--at says where to give the depths, so it needs --depths DEPTHS.csv")
    with_errors = depths or maps or errors or depth_grids or blind_wells
    if with_errors and objective == "rebuilt":
        raise jm.InputError(f"{_WITH_ERRORS} need the joint objective")
    if learning_rate is not None and (optimizer != "adam" or not 0 < learning_rate < np.inf):
        raise jm.InputError("--learning-rate needs --optimizer adam, and a positive number")
    if search_steps is not None and (gather_files or optimizer != "lm"):
        raise jm.InputError("--search-steps is for tables with --optimizer lm, which alone search")
    source = context and context.get_parameter_source("max_steps")
    if optimizer != "lm" and source and source.name == "DEFAULT":
        max_steps = OPTIMIZER_STEPS
    points = read_points(at) if at else None
    horizons, unit = read_horizons(exports, horizon_units, horizon_points)
    if gather_files:
        _check_reflectors(jm.read_model(start), points)
        reading: dict = dict(
            header=header, units=units, dt=dt, bin_size=bin_size, supergather=supergather
        )
        reading |= dict(statics=statics, wavelet=wavelet)
        traces = open_traces(gather_files, ps, component, reading)
        options: dict = dict(noise=noise, max_traces=max_traces, max_steps=max_steps)
        options |= dict(guide=read_guide(guide, guide_units), corridor=corridor)
        others = [path for path in tables if path not in gather_files]
        with _saved_if_interrupted(output):
            result = fit_traces(
                start, gather_files[0], traces, others, t0, ps_mode, from_north, options
            )
    else:
        model, constraints = read_start(start)
        use = EventUse(objective == "rebuilt", unlinked, coordinates, cdp_spacing)
        data = read_tables(tables, from_north, heads, function_units) + horizons
        if _are_unplaced(model, data, use):
            if with_errors:
                raise jm.InputError(f"{_WITH_ERRORS} need --coordinates or --cdp-spacing")
            check_options_of_profiles(context)
            results = jm.invert_functions(
                model, data[0], constraints=constraints, noise=noise, loss=loss
            )
            return _report_profiles(results, output, plot, json)
        data = as_measurements(model, data, use)
        problem = jm.Problem(
            model, *data, constraints=constraints, noise=noise, objective=objective, loss=loss
        )
        check_measured(problem)
        _check_reflectors(problem.model, points)
        if depth_grids:
            check_grids(problem.model, data, grid_step)
        if blind_wells:
            well_data_rows(problem)  # which refuses data with no tops, before the fit
        chosen = _optimizer(optimizer, learning_rate, max_steps)
        with _saved_if_interrupted(output), cluster(scheduler) as client:
            result = jm.invert(
                problem,
                max_steps,
                progress=True,
                optimizer=chosen,
                search_steps=search_steps,
                estimate_priors=estimate_priors,
                client=client,
            )
    for fit in result, *result.alternatives:
        fit.cautions[:] = map(as_flags, fit.cautions)
    if times and result.times:
        jm.write_table(times, result.times)
    if output:
        jm.write_model(output, result)
    if not json:
        print(result, flush=True)
    blind = jm.blind_wells(result) if blind_wells else None
    if json:
        more: dict = dict(alternatives=list(map(_summary, result.alternatives)))
        more |= dict(blind_wells=list(map(blind.row, range(blind.rows)))) if blind else {}
        emit_json(_summary(result) | more)
    elif blind:
        print(f"\n{mistie_sheet(blind)}")
    if misties and blind:
        jm.write_table(misties, blind)
    if depth_grids:
        jm.write_depth_grids(depth_grids, result, grid_step=grid_step, unit=unit)
    if depths:
        jm.write_table(depths, _depth_table(result, points))
    if errors:
        write_errors(errors, result)
    if maps:
        jm.plot.save(jm.plot.maps(result), maps)
    if plot and blind:
        jm.plot.save(jm.plot.misties(blind), plot)
    elif plot and gather_files:
        jm.plot.save(jm.plot.flattened(result, *traces), plot)
    elif plot and any(layer.field for layer in result.model.layers):
        jm.plot.save(section_with_errors(result), plot)
    elif plot:
        rays = [traced for table in result.residuals for traced in rays_of(result.model, table)]
        jm.plot.save(jm.plot.section(result.model, *rays), plot)
    if not result.converged:
        raise Exit(1)


def _are_unplaced(model: jm.Model, tables: list[jm.Table], use: EventUse) -> bool:
    """Whether the data are one table of velocity functions with no positions and no reflectors.

    Each such function is then fitted alone. ``use`` holds the options that could place them, or
    mark them as belonging to no reflector of the model.
    """
    if len(tables) != 1 or use.is_placed or not is_events(tables[0]):
        return False
    return are_unlinked(model, tables, use) and not has_positions(tables[0])


def _report_profiles(
    results: dict[int, jm.Result], output: Path | None, plot: Path | None, json: bool
) -> None:
    """Write and print the separate fits of velocity functions. Exit with 1 unless all converged."""
    for result in results.values():
        result.cautions[:] = map(as_flags, result.cautions)
    write_profiles(results, output, plot)
    converged = all(result.converged for result in results.values())
    if json:
        each = {f"cdp{cdp}": _summary(result) for cdp, result in results.items()}
        emit_json(
            dict(converged=converged, chi2=sum(result.chi2 for result in results.values()))
            | dict(
                unresolved=[
                    f"{cdp}.{n}" for cdp, summary in each.items() for n in summary["unresolved"]
                ]
            )
            | dict(cautions=common_cautions(results), parameters={}, functions=each)
        )
    else:
        print(profile_sheet(results))
    if not converged:
        raise Exit(1)


@contextmanager
def _saved_if_interrupted(output: Path | None) -> Iterator[None]:
    """If the fit inside is interrupted, write its best model so far, marked as unfinished."""
    try:
        yield
    except Interrupted as interruption:
        emit_unfinished(model_text(interruption.partial), output, UNFINISHED)
        raise


def _check_reflectors(model: jm.Model, points: jm.Table | None) -> None:
    """Refuse a reflector in the table of ``--at`` that the model lacks, before the fit."""
    if points and "reflector" in points:
        wells = jm.Table(points, well_x=points["x"], well_y=points["y"])
        plan_rows(with_all_bottoms(model), wells)


def _optimizer(name: str, rate: float | None, steps: int) -> "optax.GradientTransformation | None":
    """The Optax optimizer of this name, or None for Levenberg-Marquardt.

    Adam's learning rate starts at ``rate``, or `ADAM_RATE`, and decays along a cosine over the
    ``steps``.
    """
    if name == "lm":
        return None
    import optax

    if name == "lbfgs":
        return optax.lbfgs(memory_size=LBFGS_MEMORY)
    return optax.adam(optax.cosine_decay_schedule(rate or ADAM_RATE, steps))


def _summary(result: jm.Result) -> dict:
    """What ``--json`` prints of one fit: its status, χ², cautions, values and errors."""
    found = result.feasibility
    return (
        dict(converged=result.converged, status=result.status.label, chi2=result.chi2)
        | dict(freedom=result.freedom, unresolved=result.unresolved, cautions=result.cautions)
        | dict(error_scale=result.error_scale)
        | dict(parameters=by_parameter(found.names, value=found.values, std=found.std))
    )


def _depth_table(result: jm.Result, points: jm.Table | None) -> jm.Table:
    """The fitted depths and their errors (km) at some points, or over the survey, as a wells table.

    Where the points name no reflector, each gets every layer's bottom. A depth that the data do not
    determine has no error, and the status "unresolved".
    """
    if points is None:
        area = survey_area(result.residuals)
        points = jm.Table(x=area.x, y=area.y)
    reflector = points.get(
        "reflector", 1 + np.arange(len(result.model.layers) - is_open(result.model))[:, None]
    )
    depth, std = result.depth(reflector, points["x"], points["y"])
    known = np.isfinite(std)
    return jm.Table(
        dict(well_x=points["x"], well_y=points["y"], reflector=reflector, depth=depth),
        sigma_depth=np.where(known, std, np.nan),
        status=np.where(known, "ok" if result.converged else result.status.label, "unresolved"),
    )
