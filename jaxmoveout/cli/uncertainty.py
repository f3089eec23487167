"""``feasibility`` and ``ensemble``."""

import sys
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
from typer import Exit, Option

import jaxmoveout as jm
from jaxmoveout.cli.common import (
    FromNorth,
    Json,
    Loss,
    ModelFile,
    Noise,
    Objective,
    Output,
    Plot,
    Scheduler,
    Seed,
    by_parameter,
    check_outputs,
    cluster,
    emit_json,
)
from jaxmoveout.cli.stated_errors import check_planned
from jaxmoveout.inverse.system import MOST_DECOMPOSED
from jaxmoveout.io.text import read_text
from jaxmoveout.uncertainty.checkpoints import discard
from jaxmoveout.uncertainty.statistics import cautions, failures

At = Annotated[
    list[Path], Option(metavar="TABLE.csv", help="The data's keys and errors. May be repeated.")
]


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
    check_planned(problem)
    found = jax.device_get(jm.feasibility(problem, scaled=scaled))
    if json:
        singular = found.singular_values if len(found.names) <= MOST_DECOMPOSED else None
        emit_json(
            dict(free=len(found.names), rank=found.rank, singular_values=singular)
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
    check_planned(problem)
    first = start and jm.read_model(start)
    chunks = output and output.with_name(f"{output.name}.chunks")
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
    names = found["parameter"].values
    converged = int(found["converged"].values.sum())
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
