"""A problem as arrays: from x to all predicted data, and their Jacobian.

A model's numbers are all its parameters as one vector. The vector x holds the free ones, each
divided by its natural scale. Several fits are linearized at once, along a first axis. A compiled
program is either optimized, which pays in a long job, or quick to compile and slower to run.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxmoveout.inverse.terms import Linearized, RayTerm, Term
from jaxmoveout.numerics.arrays import AnyArray, PyTree, is_traced, namespace
from jaxmoveout.numerics.devices import LONG_JOB, on_accelerator, rays_per_step
from jaxmoveout.numerics.parallel import Client
from jaxmoveout.numerics.pytree import joined, pytree, static
from jaxmoveout.numerics.sparse import stacked
from jaxmoveout.parameters.node_grids import node_grids
from jaxmoveout.parameters.slots import Slots
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.rays.ray import no_rays
from jaxmoveout.solver.iterative import NodeGrid, Subspaces
from jaxmoveout.solver.linearization import ForwardModel, Linear
from jaxmoveout.solver.noise import Whitening
from jaxmoveout.solver.normal import MANY_FREE, MOST_FORMED

STEPS_IN_A_FIT = 20  # about, with those of its search
MOST_DENSE_ENTRIES = 500_000  # in a Jacobian that is mostly zeros
MOST_DECOMPOSED = 15_000  # parameters: the SVD of n of them takes about 64·n² bytes
MOST_BATCH_ENTRIES = 50_000_000  # in the matrices of all fits that step side by side
SMALL_TERM = 0.02  # of the rays: so few, as of a well, are not worth an optimized program


@pytree
class System(ForwardModel):
    """The forward model of a problem: from x to all predicted data, and their Jacobian.

    Each term predicts one table, one function or the priors. The data are those of the terms one
    after another, ``sizes`` of each. `RebuiltSystem` is the one variant.
    """

    parameters: Parameters
    terms: tuple[Term, ...]
    slots: Slots | None  # for a `Model`
    limits: AnyArray  # a fit keeps the size of each number under these
    sizes: tuple[int, ...] = static()
    long_job: bool = static()  # whether it takes optimized programs
    sparse: bool = static()  # whether its Jacobian is a sparse matrix, on the host
    # a call with more rays takes optimized programs even in a short job
    long_batch: float = static(np.inf)
    client: Client | None = static(None)  # whose workers trace the rays of a sparse Jacobian
    rebuilds: ClassVar[bool] = False

    @property
    def rays(self) -> int:
        """How many rays one prediction traces."""
        return sum(term.cost for term in self.terms)

    @property
    def large(self) -> bool:
        """Whether the Jacobian is sparse and the parameters are many, so that the SVD comes from
        the normal equations.
        """
        return self.sparse and len(self.parameters.free) > MANY_FREE

    @property
    def subspaces(self) -> Subspaces | None:
        """The subspaces of the preconditioner for conjugate gradients, from the grids of free
        nodes.

        It is None, so that the normal equations are formed, unless the Jacobian is sparse, more
        than `MOST_FORMED` parameters are free, and some of those are nodes of splines or fields.
        """
        if not self.sparse or len(self.parameters.free) <= MOST_FORMED:
            return None
        grids = [NodeGrid(*grid) for grid in node_grids(self.parameters).values()]
        return Subspaces(grids) if grids else None

    @property
    def fits_per_step(self) -> int:
        """How many fits to linearize at once: as many as `rays_per_step` and the memory for their
        matrices allow, and at least one. A sparse system takes one.
        """
        free = len(self.parameters.free)
        most = MOST_BATCH_ENTRIES // (free * (sum(self.sizes) + len(self.limits) + free))
        return 1 if self.sparse else max(min(rays_per_step() // self.rays, most), 1)

    @property
    def steps_on_device(self) -> bool:
        """Whether a whole step is one compiled program: the host could not keep up with an
        accelerator.
        """
        return on_accelerator() and self.long_job and not self.sparse

    def for_fits(self, count: int, steps: int = STEPS_IN_A_FIT) -> "System":
        """The system with optimized programs if ``count`` fits of so many steps would repay their
        compilation, and otherwise with ones that compile quickly.
        """
        return replace(self, long_job=self.rays * count * steps > LONG_JOB)

    def with_suitable_storage(self) -> "System":
        """The system with a sparse Jacobian if that is big and each ray depends on few of the
        parameters, and otherwise with a dense one.
        """
        free = len(self.parameters.free)
        local = self.slots and (free > MANY_FREE or self.slots.places.controls is not None)
        big = free * sum(self.sizes) > MOST_DENSE_ENTRIES or free > MOST_FORMED
        return replace(self, sparse=bool(local and big and not self.rebuilds))

    def with_term(self, term: Term, size: int) -> "System":
        """The system with a further term of ``size`` data at its end, unless that size is zero."""
        return replace(self, terms=(*self.terms, term), sizes=(*self.sizes, size)) if size else self

    def restricted(self, used: np.ndarray) -> tuple["System", np.ndarray]:
        """The system without the rays that no ``used`` datum needs, and which data it still has."""
        system, kept = replace(self, terms=(), sizes=()), np.ones(len(used), bool)
        for term, used_of_term, keep in zip(
            self.terms, self.split(used), self.split(kept), strict=True
        ):
            if isinstance(term, RayTerm):
                rows = np.asarray(used_of_term.reshape(len(term.shift), -1).any(0))
                keep[:] = np.tile(rows, len(term.shift))  # a view of ``kept``
                term = term.restricted(rows)
            system = system.with_term(term, int(keep.sum()))
        return system, kept

    def split(self, data: AnyArray) -> list[np.ndarray]:
        """An array (..., data) split into one view (..., size) for each term."""
        return np.split(data, np.cumsum(self.sizes), axis=-1)[:-1]

    def model(self, x: AnyArray, observed: AnyArray) -> PyTree:
        """The model at a single x. Only `RebuiltSystem` needs the data for that."""
        return self.parameters.model(x)

    def predict(self, x: AnyArray, observed: AnyArray) -> Linear:
        """The predictions at a single x (free,), as a batch of one fit with no Jacobian."""
        return self._predicted(self.parameters.all_numbers(x))

    def no_rays(self, fits: int) -> list[PyTree]:
        """A placeholder for the earlier rays of each term that searches for rays, and else None."""
        return [
            no_rays(term.route, fits) if isinstance(term, RayTerm) and term.searches else None
            for term in self.terms
        ]

    def linearize(self, x: AnyArray, observed: AnyArray, rays: PyTree = None) -> Linear:
        """The predictions and their Jacobian at x (fits, free), with a warm start from any earlier
        ``rays``. A sparse system takes a single fit on the host.
        """
        if self.sparse and not is_traced((self, x)):
            numbers, tangents = self.parameters.linearize_sparsely(np.asarray(x[0]))
            parts = [term.sparsely(numbers, tangents) for term in self._prepared_terms(1, rays)]
            return self._joined(parts, stacked([part[2] for part in parts]), numbers[None])
        linear = self._linearized(*self.parameters.linearize(x), rays)
        return linear._replace(jacobian=self.parameters.over_x(linear.jacobian, x))

    def at_predicted_data(self, x: AnyArray, observed: AnyArray) -> tuple[Linear, AnyArray]:
        """The linearization where the data are the predictions at x, and those data."""
        linear = self.linearize(x, observed)
        return linear, linear.values

    def fitted_data(self) -> np.ndarray:
        """A mask (data,) of the data that the free parameters are to explain, which here is all."""
        return np.ones(sum(self.sizes), bool)

    def error_root(
        self, root: AnyArray, frechet: AnyArray, whitening: Whitening, x: AnyArray, data: AnyArray
    ) -> AnyArray:
        """R, such that the data's errors give x the covariance Rᵀ·R.

        Here that is ``root`` unchanged, for which Rᵀ·R = (FᵀF)⁻¹ with the whitened Jacobian F,
        ``frechet``. Only `RebuiltSystem` needs the other arguments.
        """
        return root

    def _admissible(self, numbers: AnyArray) -> AnyArray:
        """For each fit's numbers (fits, numbers), whether all its media are physical and all its
        numbers within their limits.
        """
        xp = namespace(numbers)
        if self.slots is None:
            return xp.ones(len(numbers), bool)
        physical = self.slots.filled(numbers).media.is_physical().reshape(-1, len(numbers))
        return xp.all(physical, 0) & (xp.abs(numbers) < self.limits[None]).all(1)

    def _prepared_terms(self, fits: int, rays: PyTree = None) -> Iterator[Term]:
        """Yield the terms, with each `RayTerm` given its ``rays`` of an earlier step as a warm
        start, any cluster, and its choice of program.

        In a long job, a term takes an optimized program if it has more than the fraction
        `SMALL_TERM` of all rays. In any job it does if its rays for all ``fits`` exceed
        ``long_batch``. With no ``rays`` the terms start from `no_rays`, so that one program serves
        both cases.
        """
        for term, earlier in zip(self.terms, rays or self.no_rays(fits), strict=False):
            if isinstance(term, RayTerm):
                long = self.long_job and term.cost > SMALL_TERM * self.rays
                long |= term.cost * fits > self.long_batch
                term = replace(term, long_job=long, earlier=earlier, client=self.client)
            yield term

    def _predicted(self, numbers: AnyArray) -> Linear:
        """The predictions of all terms for one model's numbers, as a batch of one fit."""
        values, status = joined([term.predict(numbers) for term in self._prepared_terms(1)])
        return Linear(values[None], status[None], np.zeros(0), self._admissible(numbers[None]))

    def _linearized(self, numbers: AnyArray, tangents: AnyArray, rays: PyTree = None) -> Linear:
        """The predictions of all terms for the numbers (fits, numbers), and their dense Jacobian
        (fits, data, k) with respect to k variables.

        ``tangents`` (fits or 1, numbers, k) is the Jacobian of the numbers with respect to those
        variables. Any earlier ``rays`` are a warm start.
        """
        parts = [
            term.linearize(numbers, tangents) for term in self._prepared_terms(len(numbers), rays)
        ]
        return self._joined(parts, joined([part[2] for part in parts], 1), numbers)

    def _joined(self, parts: list[Linearized], jacobian: PyTree, numbers: AnyArray) -> Linear:
        """The terms' values, statuses and rays as one `Linear`, with their joined ``jacobian``."""
        values, status = joined([part[:2] for part in parts], 1)
        rays = [part[3] for part in parts]
        return Linear(values, status, jacobian, self._admissible(numbers), rays)
