"""The one problem type: free parameters in, weighted residuals out."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import numpy.typing as npt
from jax import Array

from jaxmoveout.base.errors import InputError, require_float64, suggestion
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Data
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.picks import with_line_azimuth
from jaxmoveout.data.unlinked import UNLINKED
from jaxmoveout.inverse.bottoms import Bottoms
from jaxmoveout.inverse.event_placing import with_placed_events
from jaxmoveout.inverse.setup import Setup, set_up
from jaxmoveout.numerics.arrays import (
    AnyArray,
    ArrayLike,
    PyTree,
    as_floats,
    as_jax,
    is_traced,
    namespace,
)
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.loops import when
from jaxmoveout.parameters.constraints import Constraints
from jaxmoveout.solver.fitter import Fitter
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.noise import NoiseModel
from jaxmoveout.solver.objective import LOSSES, Objective

LOST_RAY_RESIDUAL = 1e6  # the whitened residual of a datum with no ray
OBJECTIVES = ("joint", "rebuilt")


class Problem:
    """A model, data and constraints, for `invert`, `feasibility`, `ensemble` or any optimizer.

    A fit minimizes the misfit of all data and priors, whose errors have the covariance C:

        χ² = rᵀ·C⁻¹·r,    r = predicted − observed

    A datum's standard deviation σ comes from its table's `sigma_<column>`, or else from `noise`.
    Failing both, it is 2 ms for a traveltime or a horizon, 2 % for an NMO ellipse or the velocity
    of a gather resorted to a traveltime minimum (RTM), and 1 % for the rest; `invert` raises those
    to the scatter that its fit leaves. Errors are independent, so that χ² = Σ (r/σ)², unless a
    table has columns such as `corr_tau0_vnmo` or `shared_error`, or `covariance` is given.

    The methods are pure JAX functions of a dimensionless vector x like `start`, so you can bring an
    optimizer or a sampler of your own. Building a problem needs JAX's `jax_enable_x64`.

    Args:
        model: A `Model`: the start of a fit, or the truth of a study. With `Measurements` alone, it
            can be any pytree of numbers.
        *data: Tables of any kind that `predict` takes, and `Measurements`. A table with key
            columns only stands for the model's own predictions of what `noise` names.
        constraints: What is free, and any priors, bounds and ties. By default every number that is
            written is free, except the surface's.
        noise: Standard deviations where a table gives none, such as `"tau0=1%,p=1%,w=2%"` or
            `{"time": 0.002}`. A name is a column's, or `p`, `w`, `slope` or `point` for a group of
            them. A percentage is of each number's own size, and a bare number is in km and s.
        objective: `"joint"` fits media and interfaces to all data. `"rebuilt"` is the way of
            Grechka, Pech and Tsvankin (2002) and Liu and Tsvankin (2019): interfaces follow from τ0
            and p, and the media are fitted to the ellipses. It needs exactly one table of picks,
            and takes their errors as uncorrelated.
        loss: `"squares"`, or `"huber"` or `"cauchy"` to discount bad picks. Huber's corner is at
            1.345σ, and Cauchy's width is 2.385σ. Priors always count by their squares.
        covariance: A full covariance matrix of the data, in place of all σ and `corr_` columns, for
            up to a few thousand data. It is in their own units and in the order of `observed`,
            without the priors. The rows and columns of data that are not measured are not read.

    Attributes:
        model: The model, with its ties applied and a zero for each free number that it left out. If
            it has no origin and the data lie far from x = y = 0, it may be given one near them.
        constraints: The constraints as they were given.

    Examples:
        One pick, whose w11 = 1/V² gives the velocity.

        >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
        >>> picks = dict(x=0, y=0, reflector=1, mode="P", tau0=0.4, w11=0.16)
        >>> problem = jm.Problem(model, picks, constraints=jm.Constraints(fixed=["layer1.vs0"]))
        >>> round(jm.invert(problem).values["layer1.vp0"], 6)
        2.5
    """

    def __init__(
        self,
        model: PyTree,
        *data: Data,
        constraints: Constraints | None = None,
        noise: str | Mapping[str, float | str] | None = None,
        objective: Literal["joint", "rebuilt"] = "joint",
        loss: Literal["squares", "huber", "cauchy"] = "squares",
        covariance: npt.ArrayLike | None = None,
    ) -> None:
        require_float64()
        for name, given, known in (("objective", objective, OBJECTIVES), ("loss", loss, LOSSES)):
            if given not in known:
                raise InputError(f"unknown {name} {given!r}; {suggestion(given, known)}")
        if not data:
            raise InputError("a problem needs data: a table or Measurements")
        self.constraints = constraints or Constraints()
        rebuilds = objective == "rebuilt"
        stated_noise = parse_noise(noise)
        data = tuple(
            item if isinstance(item, Measurements) else with_line_azimuth(Table(item))
            for item in data
        )
        self._setup = set_up(
            model, data, self.constraints, stated_noise, covariance, rebuilds, loss
        )
        self.model: PyTree = self._setup.resolved.model
        if any(item.kind is UNLINKED for item in self._setup.datasets):
            self._setup = (
                with_placed_events(self._setup, self.start, is_fitted=False) or self._setup
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters, such as `layer1.vp0`, in the order of x."""
        return self._setup.parameters.names

    @property
    def observed(self) -> np.ndarray:
        """All data as one vector (data,), in their own units, with NaN where not measured.

        It runs table by table, within a table column by column, and ends with the priors' centres.
        """
        return np.where(self._setup.objective.noise.used, self._setup.observed, np.nan)

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations of `observed` (data,), with NaN where not measured.

        Shared errors come on top of these.
        """
        return self._setup.sigma

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest x, each (free,). They are infinite where there is no bound."""
        return np.asarray(self._setup.objective.lower), np.asarray(self._setup.objective.upper)

    @cached_property
    def start(self) -> np.ndarray:
        """The model as a vector x (free,), in which 1 is a modest change.

        Each entry is a free number divided by its natural scale, such as 10 % of a velocity or 0.1
        in ε. A dip and its azimuth that are both free are usually held as dip·cos(azimuth) and
        dip·sin(azimuth), which are regular at zero dip. So read a vector through `model_at`. Any
        bottoms that the model leaves out are built from the data.
        """
        setup, x = self._setup, np.asarray(self._setup.parameters.start)
        if not setup.resolved.unbuilt:
            return x
        bottoms = Bottoms.of(setup, setup.resolved.unbuilt)
        return bottoms.built(setup.system, x[None], setup.observed[None])[0]

    def model_at(self, x: ArrayLike) -> PyTree:
        """The model that a vector stands for.

        Args:
            x: A vector (free,) like `start`.

        Returns:
            The whole model, with its fixed and tied numbers.
        """
        return as_jax(_model(*self._at(x)))

    def residuals(self, x: ArrayLike) -> Array:
        """The whitened residuals, whose squares add up to χ².

        With independent errors they are (predicted − observed)/σ.

        Args:
            x: A vector (free,) like `start`.

        Returns:
            A vector (data,) in the order of `observed`. It is zero where nothing was measured, and
                a million where there is no ray. The other data are whitened without those.
        """
        return as_jax(_misfit(*self._at(x), as_loss=False))

    def jacobian(self, x: ArrayLike) -> Array:
        """The Jacobian of `residuals` with respect to x.

        It is faster than `jax.jacfwd`, and can itself be differentiated.

        Args:
            x: A vector (free,) like `start`.

        Returns:
            A matrix (data, free), whose rows are zero where there is no datum or no ray.
        """
        return as_jax(_jacobian(*self._at(x)))

    def loss(self, x: ArrayLike) -> Array:
        """χ², or its robust counterpart: the scalar for an optimizer to minimize.

        With the loss `"squares"`, −χ²/2 is the log posterior density up to a constant. It takes no
        account of `bounds`.

        Args:
            x: A vector (free,) like `start`.

        Returns:
            The misfit of all data and priors.
        """
        return as_jax(_misfit(*self._at(x), as_loss=True))

    def solve(self, observed: ArrayLike | None = None) -> tuple[Array, Array]:
        """One Levenberg-Marquardt fit from `start`, which works under `jit`, `vmap` and `grad`.

        Unlike `invert`, it neither searches for other minima nor relabels a medium's axes, and it
        gives no errors. Its derivative with respect to the data is that of the minimum itself, by
        the implicit function theorem. It is zero for a parameter on a bound, and holds if the fit
        converged.

        Args:
            observed: Data (data,) in place of the problem's own, in the same order, with NaN for
                not measured.

        Returns:
            The fitted vector x (free,), and the code of an `Outcome`.
        """
        stated = self._setup.observed
        data = stated if observed is None else of_length(observed, len(stated), "observed")
        return as_jax(_solved(self._setup.fitter, data, self.start))

    def __repr__(self) -> str:
        data = self._setup.objective.noise.used.sum()
        return f"Problem({len(self.names)} free parameters, {data} data)"

    def _at(self, x: ArrayLike) -> tuple[Fitter, AnyArray, AnyArray]:
        """The fitter, the data and the checked x: the arguments of this module's pure functions."""
        return self._setup.fitter, self._setup.observed, of_length(x, len(self.names), "x")


def setup_of(problem: Problem) -> Setup:
    """The `Setup` of a problem: the package's way into it, which users do not need."""
    return problem._setup


def with_setup(problem: Problem, setup: Setup) -> Problem:
    """A copy of a problem with another `Setup`, such as one with other data."""
    other = copy(problem)
    other._setup = setup
    vars(other).pop("start", None)
    return other


def of_length(given: ArrayLike, length: int, name: str) -> AnyArray:
    """A user's argument ``name`` as a vector of floats, which must have this length."""
    vector = as_floats(given)
    if vector.shape != (length,):
        raise InputError(f"{name} must have the shape ({length},), not {vector.shape}")
    return vector


@host_or_traced()
def _model(fitter: Fitter, observed: AnyArray, x: AnyArray) -> PyTree:
    """The model at x. With the rebuilt objective, its interfaces follow from the data."""
    return fitter.system.model(x, observed)


@host_or_traced("as_loss")
def _misfit(fitter: Fitter, observed: AnyArray, x: AnyArray, as_loss: bool) -> AnyArray:
    """The scalar loss at x if ``as_loss``, and otherwise the whitened residuals (data,). A datum
    with no ray gets the residual `LOST_RAY_RESIDUAL`, as all do in an unphysical model.

    That penalty is added after whitening, which would spread it over the correlated data.
    """
    objective, predicted = fitter.objective, fitter.system.predict(x, observed)
    residuals, noise = _with_rays(objective, predicted, observed)
    penalty = LOST_RAY_RESIDUAL * (objective.noise.used & ~noise.used)
    if not as_loss:
        return noise.whitening()(residuals[..., None])[0, :, 0] + penalty
    independent = NoiseModel(np.ones(len(penalty)), objective.noise.used)
    of_lost = replace(objective, noise=independent).misfit(penalty[None]).cost[0]
    return replace(objective, noise=noise).misfit(residuals).cost[0] + of_lost


@host_or_traced()
def _jacobian(fitter: Fitter, observed: AnyArray, x: AnyArray) -> AnyArray:
    """The Jacobian (data, free) of the whitened residuals at x."""
    linear = fitter.system.linearize(x[None], observed[None])
    _, noise = _with_rays(fitter.objective, linear, observed)
    return linear.whitened(noise.whitening())[0]


def _with_rays(
    objective: Objective, linear: Linear, observed: AnyArray
) -> tuple[AnyArray, NoiseModel]:
    """The residuals (1, data), predicted minus observed, and the noise model of the data that have
    a ray. ``linear`` holds one model's predictions.

    The other data get zero residuals. If the model is unphysical, no datum counts as having a ray.
    """
    residuals, present = objective.residuals(linear, observed)
    noise, present = objective.noise, present[0] & linear.admissible[0]
    if noise.blocks and is_traced(present):
        # Factorizing the correlations again is costly, so it is done only when a ray is lost.
        noise = when((present != noise.used).any(), lambda whole: whole.restricted(present), noise)
    else:
        noise = noise.restricted(present)
    return namespace(present).where(present[None], residuals, 0), noise


@host_or_traced()
def _solved(fitter: Fitter, observed: AnyArray, start: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The x and the outcome of one fit from ``start`` to data that have NaN where not measured.

    It runs on the host, or for traced data as a differentiable JAX loop.
    """
    xp, objective = namespace(observed), fitter.objective
    measured = ~xp.isnan(observed)
    noise = objective.noise.restricted(measured)
    fitter = fitter._replace(objective=replace(objective, noise=noise))
    if xp is not np:
        return fitter.differentiable_fit(start, xp.where(measured, observed, 0))
    fits = fitter.fit(np.asarray(start)[None], np.nan_to_num(observed)[None])
    return fits.x[0], fits.outcome[0]
