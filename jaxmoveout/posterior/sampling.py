"""The linearized posterior of a problem that is too large for an SVD.

With the whitened Jacobian J with respect to x, the free parameters divided by their natural scales,
the covariance is

    C = (JᵀJ + I/`UNCONSTRAINED_STD`²)⁻¹

A solution of the normal equations for pure noise is a sample from it (Papandreou and Yuille, 2010).
The columns G of C that belong to the few parameters that are not nodes of splines are solved for
too. With K samples s, and the subscript g for those parameters,

    C ≈ G·C_gg⁻¹·Gᵀ + Σ s′·s′ᵀ/K,    s′ = s − G·C_gg⁻¹·s_g

So their errors are exact, and all others are good to a fraction 1/√(2·K) or better.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.display import TextTable
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.inverse.system import MOST_DECOMPOSED, System
from jaxmoveout.media.roles import DEFAULT_SPAN
from jaxmoveout.numerics.arrays import AnyArray, PyTree, on_host
from jaxmoveout.numerics.decomposition import inverse_cholesky
from jaxmoveout.numerics.sparse import Sparse
from jaxmoveout.parameters.summary import summary_rows
from jaxmoveout.posterior.covariance import NullSpace, posterior, stated_std
from jaxmoveout.posterior.feasibility import UNCONSTRAINED_STD, Feasibility
from jaxmoveout.solver.iterative import Inverse
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.normal import NormalProducts
from jaxmoveout.solver.objective import Misfit, Objective

RIDGE = 1 / UNCONSTRAINED_STD**2  # the precision of a very weak prior, which keeps C finite
OF_THE_SVD = "covariance", "resolution", "frechet", "singular_values", "vectors"


class Sampler(NamedTuple):
    """Draws samples from the linearized posterior about x. It holds no Jacobian, and traces the
    rays anew for each use.

    Attributes:
        samples: How many samples K give the errors.
        tolerance: The relative residual at which conjugate gradients end. It leaves about a
            hundredth of a standard deviation.
    """

    system: System
    objective: Objective
    x: np.ndarray
    data: np.ndarray
    rays: PyTree
    samples: int = 64
    tolerance: float = 3e-3

    @property
    def note(self) -> str:
        return (
            f"The errors of nodes and of depths come from {self.samples} random models, and are "
            f"good to about {(2 * self.samples) ** -0.5:.0%}."
        )

    def linearized(self) -> Linear:
        """The predictions and their sparse Jacobian at x, from rays that are traced anew."""
        with np.errstate(all="ignore"):
            return self.system.linearize(self.x[None], self.data[None], self.rays)

    def misfit(self, linear: Linear) -> Misfit:
        """The `Misfit` of the predictions in ``linear`` to the data."""
        return self.objective.misfit(*self.objective.residuals(linear, self.data))

    def sampled(self, linear: Linear, count: int, seed: int) -> tuple[np.ndarray, ...]:
        """Solve the normal equations for random noise, and for the columns G of the covariance.

        It returns three arrays whose rows are vectors like x: ``count`` samples about zero, the
        shift that each unmodelled error gives the fit, and Gᵀ. Last come the places in x of the
        parameters that are not nodes, to which the rows of Gᵀ belong.
        """
        misfit, subspaces, free = self.misfit(linear), self.system.subspaces, len(self.x)
        assert subspaces is not None
        whitening, patterns = misfit.noise.whitening(misfit.weights), misfit.noise.unmodelled
        noise = misfit.noise._replace(unmodelled=patterns[:0])
        generator = np.random.default_rng(seed)
        projected, normal = linear.normal_equations(whitening, patterns.T[None], subspaces)
        assert isinstance(normal, NormalProducts)
        inverse = normal.operators[0].inverse(RIDGE, np.ones(free, bool))
        samples = []
        for first in range(0, count, self.samples):
            size = min(self.samples, count - first)
            errors = noise.sample(partial(_normal_numbers, generator, size))
            right = inverse.normal.pulled(whitening.without_shared(errors.T[None])[0])
            right += np.sqrt(RIDGE) * generator.normal(size=right.shape)
            samples.append(self._solved(inverse, right))
        others = subspaces.others(free)
        units = np.arange(free)[:, None] == others
        shifts, columns = np.split(
            self._solved(inverse, np.c_[projected[0], units]), [len(patterns)]
        )
        return np.vstack([np.zeros((0, free)), *samples]), shifts, columns, others

    def _solved(self, inverse: Inverse, right: np.ndarray) -> np.ndarray:
        """The solutions (columns, free) of the normal equations for ``right`` (free, columns), with
        a warning if they did not converge.
        """
        found, converged = inverse.times(right, self.tolerance)
        if not converged:
            warn(
                "the errors may be too small, since conjugate gradients did not converge on them; "
                "give every spline and field a prior"
            )
        return found.T


class SampledFeasibility(Feasibility):
    """A `Feasibility` whose SVD is worked out only if it is asked for.

    Its covariance is RᵀR, for the rows R of ``root`` in the parameters' own units. That is the
    ``sampler``'s covariance times ``factor``², plus the outer products of the rows ``added``.
    ``brief`` has the standard deviations, and the singular values and vectors of the part G alone.
    """

    def __init__(
        self,
        sampler: Sampler,
        brief: Feasibility,
        root: np.ndarray,
        null: NullSpace,
        factor: float,
        added: np.ndarray,
    ) -> None:
        self._sampler, self._brief, self._root, self._null = sampler, brief, root, null
        self._factor, self._added = factor, added
        vars(self).update(
            {name: value for name, value in vars(brief).items() if name not in OF_THE_SVD}
        )

    def __getattr__(self, name: str) -> AnyArray:
        if name not in OF_THE_SVD:
            raise AttributeError(name)
        return getattr(self._decomposed, name)

    @property
    def correlation(self) -> AnyArray:
        return self._decomposed.correlation

    @property
    def trade_offs(self) -> list[str]:
        return self._brief.trade_offs

    def weakest(self, count: int = 3) -> list[str]:
        return self._brief.weakest(count)

    @cached_property
    def _decomposed(self) -> Feasibility:
        """The same study by the SVD, which gives the matrices and all singular values."""
        require_decomposable(len(self.names))
        with np.errstate(all="ignore"):
            system, objective, x, data = self._sampler[:4]
            linear = self._sampler.linearized()
            found = on_host(posterior(system, objective, x, data, linear, scaled=True)[0])
        return found._widened(self._factor, self._added)

    def _variances(self, gradients: Sparse) -> np.ndarray:
        """The variance |R·j|² for each row j of ``gradients`` (quantities, free), which are with
        respect to the parameters in their own units.
        """
        return ((gradients @ self._root.T) ** 2).sum(1)

    def _widened(self, factor: float, added: np.ndarray) -> "SampledFeasibility":
        """A copy with the covariance factor²·C + addedᵀ·added, for ``added`` (rows, free)."""
        std = np.sqrt((factor * self.std) ** 2 + (added**2).sum(0))
        root, added = (np.vstack([factor * rows, added]) for rows in (self._root, self._added))
        brief = replace(self._brief, std=std)
        return type(self)(self._sampler, brief, root, self._null, factor * self._factor, added)

    def _covariance_root(self) -> np.ndarray:
        return self._root

    def _draws(self, count: int, seed: int) -> np.ndarray:
        """Random changes of the `values` (count, free), from new samples of the posterior."""
        sampler, generator = self._sampler, np.random.default_rng([seed, 1])
        samples, shifts = sampler.sampled(sampler.linearized(), count, seed)[:2]
        axes = sampler.system.parameters.axes(sampler.x)
        samples = (samples + generator.normal(size=(count, len(shifts))) @ shifts) @ axes
        added = generator.normal(size=(count, len(self._added))) @ self._added
        return self._factor * samples * np.asarray(self.scale) + added

    def _sheet(self) -> TextTable:
        """The printed form: a row for each parameter, and the weakest directions among those that
        move parameters other than nodes.
        """
        notes = ["Weakest directions that move more than nodes, in scaled parameters:"]
        notes += [f"  {text}" for text in self.weakest()] + self.trade_offs + [self._sampler.note]
        notes += [f"{self.missing} data have no ray, and were left out."] * bool(self.missing)
        title = f"Feasibility: {len(self.names):,} free parameters"
        rows = summary_rows(self.names, self.values, self.std)
        return TextTable(["parameter", "value", "std"], rows, title, notes)


def errors_at(
    system: System, objective: Objective, x: np.ndarray, data: np.ndarray, linear: Linear
) -> tuple[Feasibility, Misfit]:
    """The linearized errors at x and the misfit there, on the host.

    ``linear`` holds the predictions of the ``data`` and their Jacobian at x. The errors come from
    the SVD, as in `posterior`. If the normal equations are too large to form, they come from
    samples by the module's formula for C, and the rank is an estimate.
    """
    if system.subspaces is None:
        return on_host(posterior(system, objective, x, data, linear, scaled=True))
    sampler = Sampler(replace(system, client=None), objective, x, data, linear.rays)
    parameters, misfit = system.parameters, sampler.misfit(linear)
    samples, shifts, columns, others = sampler.sampled(linear, sampler.samples, seed=0)
    covariance = columns[:, others]  # C_gg
    factor = np.asarray(inverse_cholesky((covariance + covariance.T) / 2))
    exact = factor @ columns
    samples = (samples - samples[:, others] @ factor.T @ exact) / np.sqrt(len(samples))
    exact, samples, shifts = (array @ parameters.axes(x) for array in (exact, samples, shifts))

    spreads, vectors = (array[::-1] for array in np.linalg.svd(exact, full_matrices=False)[1:])
    singular = np.sqrt(np.maximum(spreads**-2.0 - RIDGE, 0))
    null = NullSpace.of(parameters, singular, vectors)
    scale = np.asarray(parameters.axis_scale(x))
    constrained = (vectors * spreads[:, None])[null.constrained]
    root = np.vstack([constrained, null.moves, shifts, samples]) * scale
    # Along a null direction of nodes alone, a sample moves by `UNCONSTRAINED_STD`, although the
    # limits of physical rock would stop it sooner.
    null = null._replace(moves=np.vstack([null.moves, samples * DEFAULT_SPAN / UNCONSTRAINED_STD]))
    std = stated_std(parameters, (root**2).sum(0), scale, null)
    empty = np.zeros((0, len(x)))
    rank = len(x) - (~null.constrained).sum() - round((RIDGE * samples**2).sum())
    missing = (objective.noise.used & ~np.ravel(misfit.noise.used)).sum()
    brief = Feasibility(
        parameters.values(x), std, empty, empty, empty, scale, singular, vectors, np.array(rank),
        missing, parameters.names,
    )  # fmt: skip
    return SampledFeasibility(sampler, brief, root, null, 1.0, empty), misfit


def _normal_numbers(generator: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return generator.normal(size=(rows, columns))


def require_decomposable(free: int) -> None:
    """Refuse an SVD of so many free parameters that it would not fit in memory."""
    if free > MOST_DECOMPOSED:
        raise InputError(
            f"that needs the SVD of {free:,} parameters, and the limit is {MOST_DECOMPOSED:,}: it "
            f"would take {64e-9 * free**2:.0f} GB. Their standard deviations need no SVD"
        )
