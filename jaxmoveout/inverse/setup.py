"""From a user's model, data and constraints to the arrays that fits and studies work on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns
from jaxmoveout.data.datasets import Data, Dataset, dataset, lack_of_values, unread_columns
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.unbuilt import missing_bottoms, spaced_bottoms
from jaxmoveout.inverse.lines import Line, line_azimuth, without_cross_dip
from jaxmoveout.inverse.rebuilt import rebuilt_picks
from jaxmoveout.inverse.spacing import with_defaults
from jaxmoveout.inverse.survey import lit_points, survey_positions
from jaxmoveout.inverse.system import System
from jaxmoveout.inverse.terms import Term, term_of
from jaxmoveout.media.roles import VELOCITY, Reach
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.constraints import Constraints, Resolved, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out, role_of, with_zeros
from jaxmoveout.parameters.origin import near_survey
from jaxmoveout.parameters.priors import priors_of
from jaxmoveout.parameters.slots import slots_of
from jaxmoveout.parameters.vector import Parameters, choose_parameters
from jaxmoveout.solver.marquardt import MANY_FREE
from jaxmoveout.solver.objective import Objective

MAX_STEPS = 200
LONGEST_STEP = 4.0  # in natural scales
MOST_FREE = 15_000
MOST_DENSE_ENTRIES = 500_000  # in the Jacobian of a system with many free parameters


class _Default(int):
    """A number that can be told from the same one given on purpose."""


USUAL_STEPS = _Default(MAX_STEPS)


class Setup(NamedTuple):
    resolved: Resolved
    datasets: list[Dataset]
    noise: Noise
    system: System
    objective: Objective
    observed: np.ndarray  # zero where not measured
    assumptions: list[str]  # what was taken for granted in the user's stead
    line: Line | None  # if all data lie on one

    @property
    def parameters(self) -> Parameters:
        return self.system.parameters

    @property
    def sigma(self) -> np.ndarray:
        return 1 / np.where(self.objective.weight > 0, self.objective.weight, np.nan)


def set_up(
    model: PyTree,
    data: Sequence[Data],
    constraints: Constraints,
    noise: Noise,
    rebuilds: bool,
    loss: str,
) -> Setup:
    if is_earth := isinstance(model, Model):
        check_model(model)
    spaced = spaced_bottoms(model) if is_earth else []
    resolved = resolve_constraints(model, constraints, lit_points(model, data) if spaced else None)
    resolved, assumptions = with_defaults(resolved, spaced, smooth=not rebuilds)
    line = None
    if is_earth and not rebuilds and (azimuth := line_azimuth(data)) is not None:
        resolved, line, notes = without_cross_dip(resolved, missing_bottoms(model), azimuth)
        assumptions += notes
    positions = survey_positions(data)
    if is_earth:
        check_model(resolved.model)
        resolved = near_survey(resolved, positions) if positions.size else resolved
    datasets = [dataset(resolved.model, one, noise) for one in data]
    fitted = _without_picked_bottoms(resolved, datasets) if rebuilds else resolved
    if not fitted.free:
        raise InputError("no parameter is free")
    if (free := len(fitted.free)) > MOST_FREE:
        raise InputError(
            f"{free:,} parameters are free, and the limit is {MOST_FREE:,}: a fit and its errors "
            f"would take {64e-9 * free**2:.0f} GB; space the splines' nodes wider"
        )

    parameters = choose_parameters(fitted, _reach(resolved.model, datasets, positions))
    layout = parameters.layout
    slots = slots_of(layout) if is_earth else None
    terms = tuple(term_of(one, layout, slots) for one in datasets)
    datasets = [
        _predicted(one, term, resolved, parameters) if one.synthetic else one
        for one, term in zip(datasets, terms, strict=True)
    ]
    sigmas, sizes = [one.sigma(noise) for one in datasets], [one.observed.size for one in datasets]
    rebuilt = None
    if rebuilds:
        if resolved.smoothing:
            raise InputError("a prior on curvature needs the joint objective")
        index = [one.kind for one in datasets].index(PICKS)
        first = sum(sizes[:index])
        rebuilt = rebuilt_picks(resolved.model, layout, datasets[index], sigmas[index], first)
    priors, means, stds = priors_of(resolved, layout)
    limits = np.array([role_of(name).limit for name in layout.names])
    large = is_earth and not rebuilds and _is_large(free, sum(sizes) + len(means))
    system = System(parameters, terms, slots, limits, priors, rebuilt, tuple(sizes), large=large)

    observed = np.concatenate([*(one.observed.ravel() for one in datasets), means])
    sigma = np.concatenate([*map(np.ravel, sigmas), stds])
    objective = Objective(
        weight=_weights(observed, sigma),
        robust=np.arange(len(observed)) < sum(sizes),
        free=np.ones(len(fitted.free), bool),
        lower=parameters.lower,
        upper=parameters.upper,
        longest_step=LONGEST_STEP if is_earth else np.inf,
        max_steps=MAX_STEPS,
        loss=loss,
    )
    system, observed = system.for_fits(1), np.nan_to_num(observed)
    return Setup(resolved, datasets, noise, system, objective, observed, assumptions, line)


def with_first_table(setup: Setup, table: Columns) -> Setup:
    """With other data in place of the first table's. The vector x keeps its meaning."""
    system, objective = setup.system, setup.objective
    new, rest = dataset(setup.resolved.model, table, setup.noise), slice(system.sizes[0], None)
    observed = np.r_[np.nan_to_num(new.observed.ravel()), setup.observed[rest]]
    system = replace(
        system,
        terms=(term_of(new, setup.parameters.layout, system.slots), *system.terms[1:]),
        sizes=(new.observed.size, *system.sizes[1:]),
        large=_is_large(len(objective.free), len(observed)),
    )
    objective = replace(
        objective,
        weight=np.r_[
            _weights(new.observed, new.sigma(setup.noise)).ravel(), objective.weight[rest]
        ],
        robust=np.r_[np.ones(new.observed.size, bool), objective.robust[rest]],
    )
    datasets = [new, *setup.datasets[1:]]
    return setup._replace(datasets=datasets, system=system, objective=objective, observed=observed)


def _weights(observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(observed), 0, 1 / np.where(np.isnan(observed), 1, sigma))


def _is_large(free: int, data: int) -> bool:
    return free > MANY_FREE and free * data > MOST_DENSE_ENTRIES


def require_bottoms(resolved: Resolved) -> None:
    if resolved.unbuilt:
        name = f"layer{resolved.unbuilt[0] + 1}.bottom"
        raise InputError(f"{name} is missing; only the start of an inversion may leave it out")


def require_measurements(datasets: Sequence[Dataset]) -> None:
    """A fit may take a table of keys alone as synthetic data, but not one with unread values."""
    for one in datasets:
        if one.synthetic and one.kind and unread_columns(one.table):
            raise InputError(lack_of_values(one.table))


def _predicted(planned: Dataset, term: Term, resolved: Resolved, parameters: Parameters) -> Dataset:
    require_bottoms(resolved)
    if isinstance(planned.source, Rows):
        for doubt in planned.source.kind.doubts(resolved.model, planned.table):
            warn(doubt)
        return planned.with_predictions(*planned.source.predicted(resolved.model, planned.columns))
    values, status = map(np.asarray, term.predict(parameters.numbers, long_job=True))
    return planned.with_predictions(values[None], status)


def _without_picked_bottoms(resolved: Resolved, datasets: list[Dataset]) -> Resolved:
    """They are no longer free, and get every number that rebuilding gives them."""
    picks = [one.source for one in datasets if one.kind == PICKS]
    if len(picks) != 1 or not isinstance(picks[0], Rows):
        raise InputError("the rebuilt objective needs exactly one table of picks")
    bottoms = tuple(f"layer{n}.bottom." for n in np.unique(picks[0].route.reflector))
    angles = [name for name in left_out(resolved.model) if name.startswith(bottoms)]
    free = [name for name in resolved.free if not name.startswith(bottoms)]
    return resolved._replace(model=with_zeros(resolved.model, angles), free=free)


def _reach(model: PyTree, datasets: list[Dataset], positions: np.ndarray) -> Reach:
    """The depth is that of the longest time at the slowest shear velocity."""
    if not isinstance(model, Model):
        return Reach(0.0, 0.0)
    layout, values = flatten(model)
    numbers = by_name(layout.names, values)
    speeds = [value for name, value in numbers.items() if role_of(name) is VELOCITY]
    times = [
        np.nanmax(column) * one.kind.column(name).one_way
        for one in datasets
        if one.kind and not one.synthetic
        for name, column in one.values.items()
    ]
    width = np.abs(positions - model_origin(model)).max(initial=0)
    return Reach(float(max(times, default=0) * min(speeds, default=1.0)), float(width))
