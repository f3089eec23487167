"""From a user's model, data and constraints to the system and the objective that fits work on.

The system predicts all data from the vector x of free parameters, each divided by its natural
scale. The objective turns the residuals into a cost. With the rebuilt objective, interfaces are
map-migrated from the picks' times τ0 and slopes p, and only the media are fitted.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.correlations import split_covariance
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.datasets import Data, Dataset, dataset
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.rows import Rows, plan_rows
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, is_open, named_fields_of
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.unbuilt import (
    missing_bottoms,
    spaced_bottoms,
    spaced_fields,
    with_closed_bottom,
)
from jaxmoveout.inverse.depth_ranges import interface_ranges, rough_depths, with_mean_depths
from jaxmoveout.inverse.rebuilt import rebuilt_system
from jaxmoveout.inverse.survey import (
    Line,
    check_horizon_order,
    illuminated_points,
    line_azimuth,
    names_reflector,
    survey_positions,
    tables_of,
    with_reflector_numbers,
    with_smooth_splines,
    without_cross_dip,
    without_deeper_events,
)
from jaxmoveout.inverse.system import MOST_DECOMPOSED, System
from jaxmoveout.inverse.terms import PriorTerm, Term, term_of
from jaxmoveout.media.roles import VELOCITY, ModelExtent
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.constraints import Constraints, ResolvedConstraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out, role_of, with_zeros
from jaxmoveout.parameters.origin import near_survey
from jaxmoveout.parameters.priors import priors_of, with_field_priors
from jaxmoveout.parameters.random_fields import RandomField
from jaxmoveout.parameters.slots import slots_of
from jaxmoveout.parameters.vector import Parameters, choose_parameters
from jaxmoveout.solver.fitter import Fitter
from jaxmoveout.solver.marquardt import LevenbergMarquardt
from jaxmoveout.solver.noise import Correlations, NoiseModel, SharedErrors
from jaxmoveout.solver.normal import MOST_FORMED
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Stopping

LONGEST_STEP = 4.0  # in natural scales: the most that one step of a fit changes a parameter
SPARE_RAYS = 0.01  # of the data: a caustic under a lens may take so many rays, and not stop a fit
MOST_FREE = 200_000  # free parameters, with a sparse Jacobian
UNCORRELATED = "The rebuilt objective leaves out the picks' correlations; the joint one takes them."


class Setup(NamedTuple):
    """Everything that a fit needs of a `Problem`: its constraints, data, system and objective.

    The data run table by table, and end with the priors' centres.
    """

    resolved: ResolvedConstraints
    datasets: list[Dataset]
    noise: Noise
    system: System
    objective: Objective
    observed: np.ndarray  # zero where not measured
    assumptions: list[str]  # what was taken for granted in the user's stead
    line: Line | None  # if all data lie on one
    default_sigma: np.ndarray  # of each datum whose error nobody stated, and NaN for the others

    @property
    def parameters(self) -> Parameters:
        return self.system.parameters

    @property
    def layers(self) -> int:
        """How many layers the model has; none if it is no `Model`."""
        return len(self.resolved.model.layers) if self.parameters.layout.is_earth else 0

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations (data,), with NaN where not measured."""
        return np.where(self.objective.noise.used, self.objective.noise.sigma, np.nan)

    @property
    def fitter(self) -> Fitter[System]:
        """The Levenberg-Marquardt fitter of the whole problem."""
        longest = LONGEST_STEP if self.parameters.layout.is_earth else np.inf
        method, stopping = LevenbergMarquardt(longest_step=longest), Stopping()
        if len(self.parameters.free) > MOST_FORMED:  # its gain is a sum over so many parameters
            stopping = stopping._replace(tolerance=stopping.last_tolerance)
        spare = SPARE_RAYS * bool(self.resolved.random_fields)
        return Fitter(self.system, self.objective, stopping, method, spare)

    def system_of(self, table: Columns) -> System:
        """A sparse system that predicts another table alone. The vector x keeps its meaning."""
        other = dataset(self.resolved.model, table, self.noise)
        term = term_of(other, self.parameters.layout, self.system.slots)
        return replace(self.system, terms=(term,), sizes=(other.observed.size,), sparse=True)

    def with_keys(self, index: int, table: Table) -> "Setup":
        """The setup with ``table`` in place of the table at ``index``, and its rays planned anew.

        Only the key columns may differ, which say where and what was measured. The data and their
        errors stay.
        """
        terms, datasets = list(self.system.terms), list(self.datasets)
        rows = plan_rows(self.resolved.model, table)
        datasets[index] = datasets[index]._replace(source=rows, table=table)
        terms[index] = term_of(datasets[index], self.parameters.layout, self.system.slots)
        return self._replace(datasets=datasets, system=replace(self.system, terms=tuple(terms)))

    def with_sigma(self, sigma: np.ndarray) -> "Setup":
        """The setup with other standard deviations (data,), which are NaN where not measured."""
        noise = self.objective.noise._replace(sigma=np.where(np.isnan(sigma), 1, sigma))
        return self._replace(objective=replace(self.objective, noise=noise))

    def with_first_table(self, table: Columns) -> "Setup":
        """The setup with another table in place of its first, and a noise model to match."""
        first, system = self.system_of(table), self.system
        terms, sizes = first.terms + system.terms[1:], first.sizes + system.sizes[1:]
        datasets = [dataset(self.resolved.model, table, self.noise), *self.datasets[1:]]
        priors = ~self.objective.robust
        observed, robust = _as_vector(datasets, self.observed[priors])
        noise = _noise_model(datasets, self.noise, self.sigma[priors])
        return self._replace(
            datasets=datasets,
            system=replace(system, terms=terms, sizes=sizes).with_suitable_storage(),
            objective=replace(self.objective, noise=noise, robust=robust),
            observed=observed,
            default_sigma=np.full(len(observed), np.nan),
        )

    def with_random_fields(self, priors: dict[str, RandomField]) -> "Setup":
        """The setup with these estimated priors in place of those that their fields had."""
        system, fields = self.system, self.resolved.random_fields | priors
        resolved = self.resolved._replace(random_fields=fields)
        all_priors = priors_of(resolved, self.parameters.layout)
        centres = all_priors.centres
        notes = [note for note in self.assumptions if note.partition(" ")[0] not in priors]
        notes += [
            prior.described(name, named_fields_of(resolved.model)[name], "estimated")
            for name, prior in priors.items()
        ]
        return self._replace(
            resolved=resolved,
            system=replace(system, terms=(*system.terms[:-1], PriorTerm(*all_priors[:3]))),
            observed=np.r_[self.observed[: -len(centres)], centres],
            assumptions=notes,
        )


def set_up(
    model: PyTree,
    data: Sequence[Data],
    constraints: Constraints,
    noise: Noise,
    covariance: ArrayLike | None,
    rebuilds: bool,
    loss: str,
) -> Setup:
    """The `Setup` of a problem, from the arguments of `Problem`.

    It checks the model and the data, resolves the constraints, and adds default priors on what the
    data miss, noting each assumption. It then builds the system and the objective. ``rebuilds``
    asks for the rebuilt objective.
    """
    is_earth = isinstance(model, Model)
    if is_earth:
        check_model(model)
        data = without_deeper_events([with_reflector_numbers(model, item) for item in data], model)
        check_horizon_order(data, model)
    spaced, placed = (spaced_bottoms(model), spaced_fields(model)) if is_earth else ([], [])
    has_nodes = spaced or placed or (is_earth and _has_splines(model))
    lit = illuminated_points(model, data) if has_nodes else None
    rough = None if lit is None else rough_depths(model, tables_of(data), lit)
    ranges = None if rough is None else interface_ranges(rough)
    unwritten = missing_bottoms(model) if is_earth else []
    if is_earth and is_open(model) and names_reflector(data, len(model.layers)):
        model, unwritten = (
            with_closed_bottom(model),
            [*unwritten, f"layer{len(model.layers)}.bottom"],
        )
    resolved = resolve_constraints(model, constraints, lit, ranges)
    resolved, assumptions = with_smooth_splines(resolved, spaced, smooth=not rebuilds)
    resolved, notes = with_field_priors(resolved)
    assumptions += notes
    line = None
    if is_earth and not rebuilds and (azimuth := line_azimuth(data)) is not None:
        resolved, line, notes = without_cross_dip(resolved, unwritten, azimuth)
        assumptions += notes
    positions = survey_positions(data)
    if is_earth:
        check_model(resolved.model)
        resolved = near_survey(resolved, positions) if positions.size else resolved
    resolved = resolved if rough is None else with_mean_depths(resolved, tables_of(data), rough)
    datasets = [dataset(resolved.model, item, noise) for item in data]
    fitted = _without_picked_bottoms(resolved, datasets) if rebuilds else resolved
    if not fitted.free:
        raise InputError("no parameter is free")
    free = len(fitted.free)
    most = MOST_FREE if is_earth and not rebuilds else MOST_DECOMPOSED
    if free > most:
        raise InputError(
            f"{free:,} parameters are free, and the limit is {most:,}; space the nodes wider"
        )

    parameters = choose_parameters(fitted, _reach(resolved.model, datasets, positions))
    layout = parameters.layout
    slots = slots_of(layout, resolved.model) if is_earth else None
    terms = tuple(term_of(item, layout, slots) for item in datasets)
    datasets = [
        _predicted(item, term, resolved, parameters) if item.synthetic else item
        for item, term in zip(datasets, terms, strict=True)
    ]
    priors = priors_of(fitted, layout)
    sizes = tuple(item.observed.size for item in datasets)
    limits = np.array([role_of(name).limit for name in layout.names])
    system = System(parameters, terms, slots, limits, sizes, long_job=False, sparse=False)
    system = system.with_term(PriorTerm(*priors[:3]), len(priors.stds))
    noise_model = _noise_model(datasets, noise, priors.stds, covariance, rebuilds)
    if rebuilds:
        system = rebuilt_system(system, resolved.model, datasets, noise)
        assumptions += [UNCORRELATED for item in datasets if item.kind is PICKS and item.correlated]
    observed, robust = _as_vector(datasets, priors.centres)
    bounds = parameters.lower, parameters.upper
    objective = Objective(noise_model, robust, np.ones(free, bool), *bounds, loss)
    system = system.with_suitable_storage().for_fits(1)
    unstated = [item.takes_default(noise).ravel() & (covariance is None) for item in datasets]
    # No prior takes a default error, so its entries here are all false.
    default = np.where(np.concatenate([*unstated, priors.stds < 0]), noise_model.sigma, np.nan)
    return Setup(resolved, datasets, noise, system, objective, observed, assumptions, line, default)


def _has_splines(model: Model) -> bool:
    return any(isinstance(layer.bottom, Spline) for layer in model.layers)


def _noise_model(
    datasets: list[Dataset],
    noise: Noise,
    prior_sigma: np.ndarray,
    covariance: ArrayLike | None = None,
    rebuilds: bool = False,
) -> NoiseModel:
    """The `NoiseModel` of all datasets followed by the priors, whose standard deviations are
    ``prior_sigma``. ``noise`` gives the errors that a table does not state.

    It holds each datum's σ, the correlations, the errors that the data of an event share, and any
    linear or sine patterns of error, which no fit weighs. A full ``covariance`` takes the place of
    the data's σ and correlations. The rebuilt objective (``rebuilds``) does not fit τ0 and p as
    data, so it takes picks as uncorrelated.
    """
    firsts = np.cumsum([0, *(data.observed.size for data in datasets)])
    used = np.isfinite(np.concatenate([*(data.observed.ravel() for data in datasets), prior_sigma]))
    if covariance is None:
        sigmas = [data.sigma(noise) for data in datasets]
        blocks = [
            (first + places, matrices)
            for data, first in zip(datasets, firsts, strict=False)
            for places, matrices in data.correlations()
            if not (rebuilds and data.kind is PICKS)
        ]
    elif rebuilds:
        raise InputError("a covariance matrix needs the joint objective")
    else:
        measured, sigma, matrix = split_covariance(covariance, used[: firsts[-1]])
        sigmas, blocks = [sigma], [(measured[None], matrix[None])]
    sigma = np.where(used, np.concatenate([*map(np.ravel, sigmas), prior_sigma]), 1)
    correlations = tuple(Correlations.of(*block, used[None]) for block in blocks)
    shared = _shared_errors(datasets, firsts, len(used), merged=covariance is not None)
    pads = zip(datasets, firsts, len(used) - firsts[1:], strict=False)
    unmodelled = np.vstack([np.pad(data.patterns(noise), [(0, 0), pad]) for data, *pad in pads])
    return NoiseModel(sigma, used, correlations, shared, unmodelled)


def _shared_errors(
    datasets: list[Dataset], firsts: np.ndarray, data: int, merged: bool
) -> SharedErrors | None:
    """The errors that the data of each event share, over all datasets; or None if there are none.

    Such an error is a fixed pattern across an event's data, times one random amplitude. ``data`` is
    the length of the vector of all data, and ``firsts`` are the indices at which the datasets start
    in it. Each event is a group. A full covariance ties events together, so they are then
    ``merged`` into one.
    """
    patterns, group = np.zeros((data, 0)), np.full(data, -1)
    for item, first in zip(datasets, firsts, strict=False):
        if found := item.shared_errors():
            values, event = found
            size, count = values.shape
            patterns = np.pad(patterns, [(0, 0), (0, max(count - patterns.shape[1], 0))])
            patterns[first : first + size, :count] = values
            group[first : first + size] = group.max() + 1 + event
    if patterns.size and merged:
        patterns = np.hstack([patterns * (group == k)[:, None] for k in range(group.max() + 1)])
        group = np.where(np.arange(data) < firsts[-1], 0, -1)
    return SharedErrors.of(patterns, group) if patterns.size else None


def _as_vector(datasets: list[Dataset], centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All data and then the priors' centres as one vector, with zeros where not measured; and which
    entries are not priors.
    """
    observed = np.nan_to_num(
        np.concatenate([*(data.observed.ravel() for data in datasets), centres])
    )
    return observed, np.arange(len(observed)) < len(observed) - len(centres)


def require_bottoms(resolved: ResolvedConstraints) -> None:
    """Refuse a model that leaves out a bottom, where there is no fit to build it."""
    if resolved.unbuilt:
        name = f"layer{resolved.unbuilt[0] + 1}.bottom"
        raise InputError(f"{name} is missing; only the start of an inversion may leave it out")


def _predicted(
    planned: Dataset, term: Term, resolved: ResolvedConstraints, parameters: Parameters
) -> Dataset:
    """A synthetic dataset, whose table has no measured values, filled with the predictions of the
    model as it is written.

    A table is predicted by ray tracing, with a warning for each doubt that its kind has about the
    model. A user's `Measurements` are predicted by their ``term``.
    """
    require_bottoms(resolved)
    if isinstance(planned.source, Rows):
        for doubt in planned.source.kind.doubts(resolved.model, planned.table):
            warn(doubt)
        found = planned.source.predicted(resolved.model, planned.columns)
        return planned.with_predictions(*map(np.asarray, found))
    values, status = map(np.asarray, term.predict(parameters.numbers))
    return planned.with_predictions(values[None], status)


def _without_picked_bottoms(
    resolved: ResolvedConstraints, datasets: list[Dataset]
) -> ResolvedConstraints:
    """The constraints for the rebuilt objective: the bottoms that have picks are no longer free,
    lose their priors, and get every number that rebuilding gives them.
    """
    picks = [data.source for data in datasets if data.kind == PICKS]
    if len(picks) != 1 or not isinstance(picks[0], Rows):
        raise InputError("the rebuilt objective needs exactly one table of picks")
    if resolved.smoothing or resolved.relative_slopes or resolved.random_fields:
        raise InputError(
            "a prior on curvature or slope, or a free field, needs the joint objective"
        )
    bottoms = tuple(f"layer{n}.bottom." for n in np.unique(picks[0].route.reflector))
    angles = [name for name in left_out(resolved.model) if name.startswith(bottoms)]
    free = [name for name in resolved.free if not name.startswith(bottoms)]
    prior = {name: given for name, given in resolved.prior.items() if not name.startswith(bottoms)}
    return resolved._replace(model=with_zeros(resolved.model, angles), free=free, prior=prior)


def _reach(model: PyTree, datasets: list[Dataset], positions: np.ndarray) -> ModelExtent:
    """Roughly how deep the data see, and how far they lie from the model's origin, in km.

    The depth is that of the longest one-way time at the slowest velocity that is not zero.
    """
    if not isinstance(model, Model):
        return ModelExtent(0.0, 0.0)
    layout, values = flatten(model)
    numbers = by_name(layout.names, values)
    speeds = [value for name, value in numbers.items() if role_of(name) is VELOCITY and value > 0]
    times = [
        np.nanmax(column) * data.kind.column(name).one_way
        for data in datasets
        if data.kind and not data.synthetic
        for name, column in data.values.items()
    ]
    width = np.abs(positions - model_origin(model)).max(initial=0)
    return ModelExtent(float(max(times, default=0) * min(speeds, default=1.0)), float(width))
