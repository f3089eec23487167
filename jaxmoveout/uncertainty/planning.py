"""What all realizations of an ensemble share."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.start.top_down import top_down
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out
from jaxmoveout.parameters.origin import moved_origin
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.uncertainty.realizations import Job, first_step

STEPS_FROM_TRUTH, STEPS_FROM_START = 3, 60  # about, in a fit


def plan_job(
    setup: Setup, realizations: int, seed: int, start: PyTree
) -> tuple[Job, np.ndarray, np.ndarray]:
    """Also the linearized errors, and the Jacobian at the true model."""
    steps = STEPS_FROM_TRUTH if start is None else STEPS_FROM_START
    system, objective = setup.system.for_fits(realizations, steps), setup.objective
    truth, x = system.parameters, np.asarray(system.parameters.start)
    linear = replace(system, rebuilt=None).linearize_one(x, setup.observed)
    if (lost := (linear.status != 0) & (objective.weight > 0)).any():
        raise InputError(f"the model has no ray for {lost.sum()} of the data; leave out their rows")
    clean, sigma = np.where(objective.weight > 0, linear.values, 0), np.nan_to_num(setup.sigma)
    linear = system.linearize_one(x, clean) if system.rebuilt else linear
    found, gain = analyze(system, objective, x, clean, linear)
    patterns = _patterns(setup)
    correlated = gain @ (patterns * objective.weight).T
    linear_std = np.sqrt(found.std**2 + (correlated**2).sum(1))

    stages, shared_step = top_down(setup, Fitter(system, objective)), None
    if start is None:
        shared_step = first_step(objective, linear)
    else:
        parameters, unbuilt = _started_from(setup, start)
        fitter, x = (
            Fitter(replace(system, parameters=parameters), objective),
            np.asarray(parameters.start),
        )
        stages = stages._replace(fitter=fitter, unbuilt=[] if system.rebuilt else unbuilt)
    job = Job(stages, x, shared_step, truth, clean, sigma, patterns, seed)
    return job, linear_std, np.asarray(linear.jacobian)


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
    layout, values = flatten(start)
    given, numbers = by_name(layout.names, values), np.array(truth.numbers)
    known = {*truth.layout.names, *left_out(model)}
    for name in [name for name, value in given.items() if value and name not in known][:1]:
        raise InputError(f"the start has {name}, which the true model's kind does not")
    numbers[list(truth.free)] = [given.get(name, 0.0) for name in truth.names]
    if isinstance(start, Model):
        check_model(truth.layout.unflatten(numbers))
    return replace(truth, numbers=numbers), resolved.unbuilt


def _patterns(setup: Setup) -> np.ndarray:
    """The correlated errors of all tables, (patterns, data)."""
    patterns, first = [], 0
    for one in setup.datasets:
        after = len(setup.observed) - first - one.observed.size
        patterns.append(np.pad(one.patterns(setup.noise), [(0, 0), (first, after)]))
        first += one.observed.size
    return np.concatenate(patterns)
