"""What all realizations of an ensemble share."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import node_positions
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out
from jaxmoveout.parameters.origin import moved_origin
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.sampling import errors_at
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.marquardt import Damping
from jaxmoveout.uncertainty.realizations import Draw, Job

STEPS_FROM_TRUTH, STEPS_FROM_START = 3, 60  # about how many steps a fit takes


def plan_job(
    setup: Setup, realizations: int, seed: int, start: PyTree, draw: Draw | None
) -> tuple[Job, np.ndarray]:
    """Prepare an ensemble's `Job`, and return it with the linearized errors at the true model."""
    steps = STEPS_FROM_TRUTH if start is None else STEPS_FROM_START
    system, noise = setup.system.for_fits(realizations, steps), setup.objective.noise
    truth, x = system.parameters, np.asarray(system.parameters.start)
    with np.errstate(all="ignore"):
        linear, (clean,) = system.at_own_data(x[None], setup.observed[None])
        if (lost := (linear.status[0] != 0) & noise.used).any():
            raise InputError(
                f"the model has no ray for {lost.sum()} of the data; leave out their rows"
            )
        clean, first_step = np.where(noise.used, clean, 0), None
        linear_std = np.asarray(errors_at(system, setup.objective, x, clean, linear)[0].std)
    parameters, unbuilt = (truth, []) if start is None else _started_from(setup, start)
    if start is None and not system.large:  # or else it would be as large as a dense Jacobian
        jacobian = linear.whitened(noise.whitening())[0]
        normal = jacobian.T @ jacobian + Damping().initial * np.eye(len(x))
        first_step = np.linalg.solve(normal, jacobian.T)
    fitter = setup.fitter._replace(system=replace(system, parameters=parameters))
    top_down = TopDown.of(setup, fitter, unbuilt)
    job = Job(top_down, np.asarray(parameters.start), first_step, truth, clean, seed, draw)
    return job, linear_std


def _started_from(setup: Setup, start: PyTree) -> tuple[Parameters, list[int]]:
    """The true parameters with the free ones at a ``start``'s values, and its unbuilt bottoms.

    The true model says what is free, and at what values the rest are held. The bottoms that the
    start leaves out are given by the indices of their layers.
    """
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
    """The start with each bottom resampled at the true nodes, wherever the truth has a spline."""
    shift = np.asarray(model_origin(truth) - model_origin(start))
    for index, (given, true) in enumerate(zip(start.layers, truth.layers, strict=True)):
        if isinstance(true.bottom, Spline) and index not in unbuilt:
            nodes = node_positions(true.bottom) + shift
            given_nodes = (
                node_positions(given.bottom) if isinstance(given.bottom, Spline) else nodes[:, :0]
            )
            if given_nodes.shape != nodes.shape or not np.allclose(given_nodes, nodes):
                depths = np.asarray(interface_depth(given.bottom, *nodes))  # type: ignore[arg-type]
                table = depths.reshape(np.asarray(true.bottom.spline).shape)
                start = start.with_layer(index, bottom=replace(true.bottom, spline=table))
    return start
