"""``invert``, ``feasibility`` and ``ensemble``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import jax
import numpy as np
from typer import Argument, Context, Exit, Option

import jaxmoveout as jm
from jaxmoveout.cli.common import (
    FromNorth,
    Json,
    ModelFile,
    Noise,
    Output,
    Plot,
    Scheduler,
    Seed,
    by_parameter,
    check_outputs,
    cluster,
    emit_json,
)
from jaxmoveout.cli.forward import rays_of
from jaxmoveout.data.rows import plan_rows
from jaxmoveout.inverse.optimizing import OPTIMIZER_STEPS
from jaxmoveout.inverse.setup import MAX_STEPS
from jaxmoveout.inverse.survey import survey_area
from jaxmoveout.io.tables import read_points
from jaxmoveout.io.text import read_text
from jaxmoveout.uncertainty.checkpoints import discard
from jaxmoveout.uncertainty.statistics import cautions, failures

if TYPE_CHECKING:
    import optax

ADAM_RATE, LBFGS_MEMORY = 0.05, 40

At = Annotated[
    list[Path], Option(metavar="TABLE.csv", help="Key columns of the data. May be repeated.")
]
Objective = Annotated[
    Literal["joint", "rebuilt"],
    Option(help="rebuilt: the papers' way, with interfaces from tau0 and p."),
]
Loss = Annotated[
    Literal["squares", "huber", "cauchy"], Option(help="The last two discount bad picks.")
]


def invert(
    start: Annotated[Path, Argument(metavar="START.toml", help="The starting model.")],
    tables: Annotated[
        list[Path], Argument(metavar="TABLE.csv...", help="Picks, times, events, VSPs or wells.")
    ],
    output: Output = None,
    json: Json = False,
    noise: Noise = None,
    objective: Objective = "joint",
    loss: Loss = "squares",
    max_steps: Annotated[
        int,
        Option(min=1, max=1_000_000, help="The most steps in a fit; for adam and lbfgs, 20,000."),
    ] = MAX_STEPS,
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
    context: Context = None,  # type: ignore[assignment]
) -> None:
    """Fit a model to data, with error bars."""
    check_outputs([start, *tables, at], output, depths, plot=plot, maps=maps)
    if at and not depths:
        raise jm.InputError("--at says where to give the depths, so it needs --depths DEPTHS.csv")
    if (depths or maps) and objective == "rebuilt":
        raise jm.InputError("--depths and --maps need the joint objective")
    if learning_rate is not None and (optimizer != "adam" or not 0 < learning_rate < np.inf):
        raise jm.InputError("--learning-rate needs --optimizer adam, and a positive number")
    source = context and context.get_parameter_source("max_steps")
    if optimizer != "lm" and source and source.name == "DEFAULT":
        max_steps = OPTIMIZER_STEPS
    points = read_points(at) if at else None
    problem = jm.read_problem(
        start, *tables, noise=noise, objective=objective, loss=loss, from_north=from_north
    )
    if points and "reflector" in points:  # an unknown one is to be refused before the fit
        plan_rows(problem.model, jm.Table(points, well_x=points["x"], well_y=points["y"]))
    result = jm.invert(
        problem, max_steps, optimizer=_optimizer(optimizer, learning_rate, max_steps)
    )
    if output:
        jm.write_model(output, result)
    if json:
        emit_json(_summary(result) | dict(alternatives=list(map(_summary, result.alternatives))))
    else:
        print(result)
    if depths:
        jm.write_table(depths, _depth_table(result, points))
    if maps:
        jm.plot.save(jm.plot.maps(result), maps)
    if plot:
        rays = [one for table in result.residuals for one in rays_of(result.model, table)]
        jm.plot.save(jm.plot.section(result.model, *rays), plot)
    if not result.converged:
        raise Exit(1)


def _optimizer(name: str, rate: float | None, steps: int) -> "optax.GradientTransformation | None":
    if name == "lm":
        return None
    import optax

    if name == "lbfgs":
        return optax.lbfgs(memory_size=LBFGS_MEMORY)
    return optax.adam(optax.cosine_decay_schedule(rate or ADAM_RATE, steps))


def _summary(result: jm.Result) -> dict[str, object]:
    found = result.feasibility
    return (
        dict(converged=result.converged, status=result.status.label, chi2=result.chi2)
        | dict(freedom=result.freedom, unresolved=result.unresolved, cautions=result.cautions)
        | dict(parameters=by_parameter(found.names, value=found.values, std=found.std))
    )


def _depth_table(result: jm.Result, points: jm.Table | None) -> jm.Table:
    """As a wells table. Where the points name no reflector, each gets every layer's bottom."""
    if points is None:
        area = survey_area(result.residuals)
        points = jm.Table(x=area.x, y=area.y)
    reflector = points.get("reflector", 1 + np.arange(len(result.model.layers))[:, None])
    depth, std = result.depth(reflector, points["x"], points["y"])
    known = np.isfinite(std)
    return jm.Table(
        dict(well_x=points["x"], well_y=points["y"], reflector=reflector, depth=depth),
        sigma_depth=np.where(known, std, np.nan),
        status=np.where(known, "ok", "unresolved"),
    )


def feasibility(
    file: ModelFile,
    at: At,
    json: Json = False,
    noise: Noise = None,
    objective: Objective = "joint",
    scaled: Annotated[
        bool, Option("--scaled/--unscaled", help="Unscaled: the SVD in km and s.")
    ] = True,
    plot: Plot = None,
    from_north: FromNorth = False,
) -> None:
    """What such data can resolve: rank, singular values and linearized errors."""
    check_outputs([file, *at], plot=plot)
    problem = jm.read_problem(
        file, *at, noise=noise, objective=objective, keys_only=True, from_north=from_north
    )
    found = jax.device_get(jm.feasibility(problem, scaled=scaled))
    if json:
        emit_json(
            dict(free=len(found.names), rank=found.rank, singular_values=found.singular_values)
            | dict(unresolved=found.unresolved, weakest=found.weakest())
            | dict(trade_offs=found.trade_offs)
            | dict(parameters=by_parameter(found.names, value=found.values, std=found.std))
        )
    else:
        print(found)
    if plot:
        jm.plot.save(jm.plot.singular_values(found), plot)


def ensemble(
    file: ModelFile,
    at: At,
    noise: Noise = None,
    realizations: Annotated[
        int, Option("--realizations", "-n", help="How many noisy copies to invert.")
    ] = 1000,
    seed: Seed = 0,
    start: Annotated[
        Path | None, Option(metavar="START.toml", help="Start each fit from this model.")
    ] = None,
    output: Output = None,
    json: Json = False,
    objective: Objective = "joint",
    loss: Loss = "squares",
    chunk: Annotated[int | None, Option(help="Realizations in a chunk.")] = None,
    scheduler: Scheduler = None,
    plot: Plot = None,
    from_north: FromNorth = False,
) -> None:
    """Invert many noisy copies of a model's data. With -o, a killed run carries on."""
    check_outputs([file, start, *at], output, plot=plot)
    options: dict = dict(noise=noise, objective=objective, loss=loss, from_north=from_north)
    problem = jm.read_problem(file, *at, keys_only=True, **options)
    first, chunks = (
        start and jm.read_model(start),
        output and output.with_name(f"{output.name}.chunks"),
    )
    texts = {
        f"{name}_toml": read_text(path)
        for name, path in (("model", file), ("start", start))
        if path
    }
    try:
        with cluster(scheduler) as client:
            found = jm.ensemble(
                problem,
                realizations,
                seed,
                start=first,
                checkpoint=chunks,
                client=client,
                chunk=chunk,
            )
    except KeyboardInterrupt:
        if chunks:
            print(f"interrupted; the same command carries on from {chunks}", file=sys.stderr)
        raise
    if output and chunks:
        jm.write_ensemble(output, found.assign_attrs(texts))
        discard(chunks, found.attrs["job"])
    names, converged = found["parameter"].values, int(found["converged"].values.sum())
    if json:
        columns = {name: found[name].values for name in ("true", "mean", "std", "linear_std")}
        emit_json(
            dict(realizations=realizations, converged=converged, failed=failures(found))
            | dict(cautions=cautions(found))
            | dict(unresolved=names[np.isinf(columns["linear_std"])])
            | dict(parameters=by_parameter(names, **columns))
        )
    else:
        print(jm.summarize(found))
    if plot:
        jm.plot.save(jm.plot.spreads(found), plot)
    if not converged:
        raise Exit(1)
