"""The one problem type: free parameters in, weighted residuals out."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError, require_float64, suggestion
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Dataset, dataset
from jaxmoveout.data.kinds import PICKS, TIMES, kind_of
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.terms import Measurements, RayTerm
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.lanes import Solver, solve
from jaxmoveout.inverse.rebuilt import rebuilt_term
from jaxmoveout.inverse.start.bottoms import find_bottom_picks
from jaxmoveout.inverse.start.top_down import TopDown
from jaxmoveout.inverse.system import System, linearize_one
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import ArrayLike
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, key
from jaxmoveout.parameters.origin import near_survey
from jaxmoveout.parameters.vector import choose_parameters
from jaxmoveout.solver.marquardt import LOSSES, Objective

MAX_STEPS = 200
LONGEST_STEP = 4.0  # in natural scales
LOST_RAY_RESIDUAL = 1e6
OBJECTIVES = ("joint", "rebuilt")


class Problem:
    """A model, data and constraints, for `invert`, `feasibility`, `ensemble` or any optimizer.

    Args:
        model: A `Model`. With `Measurements` alone, any pytree of numbers.
        *data: Picks, times, check-shot or wells tables, and `Measurements`. A table with key
            columns only stands for the model's own predictions of what ``noise`` names.
        constraints: By default every number that is written is free.
        noise: Standard deviations where a table gives none, such as ``"tau0=1%,p=1%,w=2%"``.
        objective: ``"joint"`` fits media and interfaces to all data. ``"rebuilt"`` is the papers'
            way: interfaces follow from τ0 and p, and the media are fitted to the ellipses.
        loss: ``"squares"``, or ``"huber"`` or ``"cauchy"`` to discount bad picks.

    The methods are pure JAX functions of a dimensionless vector like `start`.

    >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
    >>> picks = dict(x=0, y=0, reflector=1, mode="P", tau0=0.4, w11=0.16)
    >>> problem = jm.Problem(model, picks, constraints=jm.Constraints(fixed=["layer1.vs0"]))
    >>> round(jm.invert(problem).values["layer1.vp0"], 6)
    2.5
    """

    def __init__(
        self,
        model: Any,
        *data: Mapping[str, Any] | Measurements,
        constraints: Constraints | None = None,
        noise: str | Mapping[str, float | str] | None = None,
        objective: Literal["joint", "rebuilt"] = "joint",
        loss: Literal["squares", "huber", "cauchy"] = "squares",
    ) -> None:
        require_float64()
        for name, given, known in (("objective", objective, OBJECTIVES), ("loss", loss, LOSSES)):
            if given not in known:
                raise InputError(f"unknown {name} {given!r}; {suggestion(given, known)}")
        if not data:
            raise InputError("a problem needs data: a table or Measurements")
        if isinstance(model, Model):
            check_model(model)
        self.constraints, self._noise = constraints or Constraints(), parse_noise(noise)
        resolved = resolve_constraints(model, self.constraints)
        positions = _positions(data)
        if isinstance(model, Model):
            check_model(resolved.model)
            resolved = near_survey(resolved, positions) if positions.size else resolved
        self.model: Any = resolved.model
        self._resolved = resolved
        self._unbuilt = resolved.unbuilt
        datasets = [dataset(self.model, one, self._noise) for one in data]
        if objective == "rebuilt":
            resolved = resolved._replace(free=_media_only(resolved.free, datasets))
        if not resolved.free:
            raise InputError("no parameter is free")

        parameters = choose_parameters(resolved, *_reach(self.model, datasets, positions))
        priors = tuple(parameters.layout.names.index(name) for name in resolved.prior)
        terms, sizes = tuple(d.term for d in datasets), tuple(d.size for d in datasets)
        self._joint = self._system = System(parameters, terms, sizes, priors)
        self._datasets = datasets = self._with_predictions(datasets)
        sigmas = [one.sigma(self._noise) for one in datasets]
        means, stds = np.reshape(list(resolved.prior.values()), (-1, 2)).T
        observed = np.concatenate([*(np.ravel(one.observed) for one in datasets), means])
        sigma = np.concatenate([*map(np.ravel, sigmas), stds])
        if objective == "rebuilt":
            rebuilt = [
                rebuilt_term(self.model, one.term, one.observed, own)
                if _is_picks(one)
                else one.term
                for one, own in zip(datasets, sigmas, strict=True)
            ]
            self._system = replace(self._joint, terms=tuple(rebuilt))
        self._observed = np.nan_to_num(observed)
        self._objective = Objective(
            weight=np.where(np.isnan(observed), 0, 1 / np.where(np.isnan(observed), 1, sigma)),
            robust=np.arange(len(observed)) < sum(sizes),
            free=np.ones(len(resolved.free), bool),
            lower=parameters.lower,
            upper=parameters.upper,
            longest_step=np.float64(LONGEST_STEP if isinstance(model, Model) else np.inf),
            max_steps=np.int32(MAX_STEPS),
            loss=loss,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free parameters."""
        return self._system.parameters.names

    @property
    def observed(self) -> np.ndarray:
        """All data as one vector: table by table, column by column, then the priors' centres."""
        return np.where(self._objective.weight > 0, self._observed, np.nan)

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations of `observed`."""
        return 1 / np.where(self._objective.weight > 0, self._objective.weight, np.nan)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest x."""
        return self._objective.lower, self._objective.upper

    @cached_property
    def start(self) -> np.ndarray:
        """The model as a vector x, in which 1 is a modest change. Missing bottoms are built."""
        x = self._written()[None]
        if self._unbuilt:
            with jax.ensure_compile_time_eval():
                x = self._top_down(Solver(self._system, self._objective)).built(
                    x, self._observed[None]
                )
        return x[0]

    def model_at(self, x: ArrayLike) -> Any:
        return self._system.model(jnp.asarray(x), jnp.asarray(self._observed))

    def residuals(self, x: ArrayLike) -> Array:
        """(predicted − observed)/σ: zero where not measured, and 1e6 where there is no ray."""
        return _residuals(self._system, self._objective, jnp.asarray(x), self._observed)

    def jacobian(self, x: ArrayLike) -> Array:
        """That of `residuals`, (data, free). It is faster than ``jax.jacfwd``."""
        linear = linearize_one(self._system, jnp.asarray(x), self._observed)
        used = (self._objective.weight > 0) & (linear.status == 0)
        return jnp.where(used[:, None], linear.jacobian * self._objective.weight[:, None], 0)

    def loss(self, x: ArrayLike) -> Array:
        """χ², or its robust counterpart: the scalar for an optimizer to minimize."""
        return self._objective.misfits(self.residuals(x))[0].sum()

    def solve(self, observed: ArrayLike | None = None) -> tuple[Array, Array]:
        """Levenberg-Marquardt from `start`, for ``jit`` and ``vmap``: x, and an `Outcome` code.

        ``observed`` replaces the data. There is no layer stripping or relabelling, as in `invert`.
        """
        data = self._observed if observed is None else jnp.nan_to_num(jnp.asarray(observed))
        state = solve(self._system, self._objective, jnp.asarray(self.start), jnp.asarray(data))
        return state.best.x, state.outcome

    def __repr__(self) -> str:
        return (
            f"Problem({len(self.names)} free parameters, {(self._objective.weight > 0).sum()} data)"
        )

    def _written(self) -> np.ndarray:
        return self._system.parameters.coordinates(self._system.parameters.start_values)

    def _top_down(self, solver: Solver) -> TopDown:
        model = self.model
        bottom_picks = (
            find_bottom_picks(model, self._datasets) if isinstance(model, Model) else None
        )
        return TopDown(solver, model, bottom_picks, () if self._system.rebuilds else self._unbuilt)

    def _require_bottoms(self) -> None:
        if self._unbuilt:
            name = f"layer{self._unbuilt[0] + 1}.bottom"
            raise InputError(f"{name} is missing; only the start of an inversion may leave it out")

    def _with_predictions(self, datasets: list[Dataset]) -> list[Dataset]:
        if all(one.observed is not None for one in datasets):
            return datasets
        self._require_bottoms()
        blank = np.zeros(sum(self._joint.sizes) + len(self._joint.priors))
        linear = linearize_one(self._joint, self._written(), blank)
        values, status = (self._joint.split(np.asarray(part)) for part in linear[:2])
        return [
            one.with_predictions(*found)
            for one, *found in zip(datasets, values, status, strict=True)
        ]


@compiled()
def _residuals(system: System, objective: Objective, x: Array, observed: Any) -> Array:
    values, (status, admissible) = system.predict(x, observed)
    traced = (status == 0) & admissible
    residuals = (jnp.where(traced, values, observed) - observed) * objective.weight
    return jnp.where(traced | (objective.weight == 0), residuals, LOST_RAY_RESIDUAL)


def _is_picks(one: Dataset) -> bool:
    return isinstance(one.term, RayTerm) and one.term.kind == PICKS


def _media_only(free: list[str], datasets: list[Dataset]) -> list[str]:
    picks = [one.term for one in datasets if _is_picks(one)]
    if len(picks) != 1:
        raise InputError("the rebuilt objective needs exactly one table of picks")
    rebuilt = tuple(f"layer{n}.bottom." for n in np.unique(picks[0].route.interface[-1]))
    return [name for name in free if not name.startswith(rebuilt)]


def _positions(data: tuple) -> np.ndarray:
    tables = [Table(one) for one in data if not isinstance(one, Measurements)]
    pairs = [[table[n] for n in kind_of(table).positions[:2]] for table in tables]
    positions = np.hstack([np.zeros((2, 0)), *(np.array(pair, float) for pair in pairs if pair)])
    return positions[:, np.isfinite(positions).all(0)]


def _reach(model: Any, datasets: list[Dataset], positions: np.ndarray) -> tuple[float, float]:
    """Roughly how deep the data see, and how far they lie from the origin, in km."""
    if not isinstance(model, Model):
        return 0.0, 0.0
    layout, values = flatten(model)
    speeds = [value for name, value in by_name(layout.names, values).items() if key(name) == "vs0"]
    times = [
        np.nanmax(one.table[column]) * share
        for one in datasets
        for kind, column, share in ((PICKS, "tau0", 1.0), (TIMES, "time", 0.5))
        if getattr(one.term, "kind", None) == kind and one.observed is not None
        if column in one.columns
    ]
    origin = np.zeros(2) if model.origin is None else np.asarray(model.origin)
    width = np.abs(positions - origin[:, None]).max(initial=0)
    return float(max(times, default=0) * min(speeds, default=1.0)), float(width)
