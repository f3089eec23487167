"""What all realizations of an ensemble share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import node_positions
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.large_svd import analyze_large, response
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.start.top_down import top_down
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out
from jaxmoveout.parameters.origin import moved_origin
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.objective import Linear
from jaxmoveout.uncertainty.realizations import Job, first_step

STEPS_FROM_TRUTH, STEPS_FROM_START = 3, 60  # about, in a fit


class _AtTruth(NamedTuple):
    clean: np.ndarray  # the data that the true model predicts
    std: AnyArray
    correlated: AnyArray  # (free, patterns): how far each correlated error moves the fit
    linear: Linear | None  # unless the system is large


def plan_job(setup: Setup, realizations: int, seed: int, start: PyTree) -> tuple[Job, np.ndarray]:
    """Also the linearized errors."""
    steps = STEPS_FROM_TRUTH if start is None else STEPS_FROM_START
    system, objective = setup.system.for_fits(realizations, steps), setup.objective
    truth, x, patterns = system.parameters, np.asarray(system.parameters.start), _patterns(setup)
    found = (_sparsely if system.large else _densely)(setup._replace(system=system), x, patterns)
    linear_std = np.sqrt(found.std**2 + (found.correlated**2).sum(1))

    stages, shared_step = top_down(setup, Fitter(system, objective)), None
    if start is None:
        shared_step = None if found.linear is None else first_step(objective, found.linear)
    else:
        parameters, unbuilt = _started_from(setup, start)
        fitter, x = (
            Fitter(replace(system, parameters=parameters), objective),
            np.asarray(parameters.start),
        )
        stages = stages._replace(fitter=fitter, unbuilt=[] if system.rebuilt else unbuilt)
    sigma = np.nan_to_num(setup.sigma)
    job = Job(stages, x, shared_step, truth, found.clean, sigma, patterns, seed)
    return job, linear_std


def _densely(setup: Setup, x: np.ndarray, patterns: np.ndarray) -> _AtTruth:
    system, objective = setup.system, setup.objective
    linear = replace(system, rebuilt=None).linearize_one(x, setup.observed)
    clean = _clean(setup, linear.values, linear.status)
    linear = system.linearize_one(x, clean) if system.rebuilt else linear
    found, gain = analyze(system, objective, x, clean, linear)
    return _AtTruth(clean, found.std, gain @ (patterns * objective.weight).T, linear)


def _sparsely(setup: Setup, x: np.ndarray, patterns: np.ndarray) -> _AtTruth:
    """A shared first step would be as large as the whole Jacobian, so there is none."""
    system, squares = setup.system, replace(setup.objective, loss="squares")
    found, sums = analyze_large(system, squares, x, setup.observed)
    clean = _clean(setup, sums.values, sums.status)
    moves = [response(system, squares, x, found, clean + pattern) for pattern in patterns]
    return _AtTruth(clean, found.std, np.reshape(moves, (-1, len(x))).T, None)


def _clean(setup: Setup, values: AnyArray, status: AnyArray) -> np.ndarray:
    measured = setup.objective.weight > 0
    if (lost := (status != 0) & measured).any():
        raise InputError(f"the model has no ray for {lost.sum()} of the data; leave out their rows")
    return np.where(measured, values, 0)


def _started_from(setup: Setup, start: PyTree) -> tuple[Parameters, list[int]]:
    """The true model says what is free and what is held at what; the start gives first values."""
    model, truth = setup.resolved.model, setup.parameters
    if isinstance(start, Model):
        check_model(start)
        if len(start.layers) != len(model.layers):
            raise InputError("the start and the true model must have the same number of layers")
    resolved = resolve_constraints(start, Constraints())
    start = resolved.model
    if isinstance(start, Model) and model.origin is not None and start.origin is None:
        start = moved_origin(start, model.origin)
    if isinstance(start, Model):
        start = _on_true_nodes(start, model, resolved.unbuilt)
    layout, values = flatten(start)
    given, numbers = by_name(layout.names, values), np.array(truth.numbers)
    known = {*truth.layout.names, *left_out(model)}
    for name in [name for name, value in given.items() if value and name not in known][:1]:
        raise InputError(f"the start has {name}, which the true model's kind does not")
    numbers[list(truth.free)] = [given.get(name, 0.0) for name in truth.names]
    if isinstance(start, Model):
        check_model(truth.layout.unflatten(numbers))
    return replace(truth, numbers=numbers), resolved.unbuilt


def _on_true_nodes(start: Model, truth: Model, unbuilt: list[int]) -> Model:
    """Where the truth has a spline, a start's bottom of another form is sampled at its nodes."""
    shift = np.asarray(model_origin(truth) - model_origin(start))
    for index, (given, true) in enumerate(zip(start.layers, truth.layers, strict=True)):
        if isinstance(true.bottom, Spline) and index not in unbuilt:
            nodes = node_positions(true.bottom) + shift
            own = node_positions(given.bottom) if isinstance(given.bottom, Spline) else nodes[:, :0]
            if own.shape != nodes.shape or not np.allclose(own, nodes):
                depths = np.asarray(interface_depth(given.bottom, *nodes))  # type: ignore[arg-type]
                table = depths.reshape(np.asarray(true.bottom.spline).shape)
                start = start.with_layer(index, bottom=replace(true.bottom, spline=table))
    return start


def _patterns(setup: Setup) -> np.ndarray:
    """The correlated errors of all tables, (patterns, data)."""
    patterns, first = [], 0
    for one in setup.datasets:
        after = len(setup.observed) - first - one.observed.size
        patterns.append(np.pad(one.patterns(setup.noise), [(0, 0), (first, after)]))
        first += one.observed.size
    return np.concatenate(patterns)
