"""A problem as arrays: from x to all predicted data, and their Jacobian."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from jaxmoveout.inverse.terms import PriorTerm, RayTerm, Term
from jaxmoveout.numerics.arrays import AnyArray, PyTree, is_traced, namespace
from jaxmoveout.numerics.devices import LONG_JOB, on_accelerator, rays_per_step
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.numerics.pytree import joined, pytree, static
from jaxmoveout.parameters.slots import Slots
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.linearization import ForwardModel, Linear, SparseJacobian
from jaxmoveout.solver.marquardt import MANY_FREE
from jaxmoveout.solver.noise import Whitening

A = TypeVar("A", np.ndarray, AnyArray)
EarlierRays = dict[int, AnyArray]  # by the number of each term that searches for its rays
STEPS_IN_A_FIT = 20  # about, with those of its search
MOST_DENSE_ENTRIES = 500_000  # in a Jacobian that is mostly zeros
MOST_BATCH_ENTRIES = 50_000_000  # in the matrices of all fits that step side by side
SMALL_TERM = 0.02  # of the rays: so few, as of a well, are not worth an optimized program


@pytree
class System(ForwardModel):
    """The data are the terms' one after another. `RebuiltSystem` is the one variant."""

    parameters: Parameters
    terms: tuple[Term, ...]
    slots: Slots | None  # for a `Model`
    limits: AnyArray  # on the size of each number
    sizes: tuple[int, ...] = static()
    long_job: bool = static()  # whether it takes optimized programs
    sparse: bool = static()  # whether its Jacobian is, on the host
    long_batch: float = static(np.inf)  # a call with more rays takes them even in a short job
    rebuilds: ClassVar[bool] = False

    @property
    def rays(self) -> int:
        """In one prediction. A function of the user's counts one for each value."""
        pairs = [
            one for one in zip(self.terms, self.sizes, strict=True) if type(one[0]) is not PriorTerm
        ]
        return sum(sum(term.paths) if isinstance(term, RayTerm) else size for term, size in pairs)

    @property
    def large(self) -> bool:
        return self.sparse and len(self.parameters.free) > MANY_FREE

    @property
    def fits_per_step(self) -> int:
        free = len(self.parameters.free)
        most = MOST_BATCH_ENTRIES // (free * (sum(self.sizes) + len(self.limits) + free))
        return 1 if self.sparse else max(min(rays_per_step() // self.rays, most), 1)

    @property
    def steps_on_device(self) -> bool:
        """The host could not keep up with an accelerator."""
        return on_accelerator() and self.long_job and not self.sparse

    def for_fits(self, count: int, steps: int = STEPS_IN_A_FIT) -> "System":
        """With programs that suit this much work."""
        return replace(self, long_job=self.rays * count * steps > LONG_JOB)

    def stored_to_suit(self) -> "System":
        """With a sparse Jacobian, if it is big and each ray feels few of the parameters."""
        free = len(self.parameters.free)
        local = self.slots and (free > MANY_FREE or self.slots.places.controls is not None)
        big = free * sum(self.sizes) > MOST_DENSE_ENTRIES
        return replace(self, sparse=bool(local and big and not self.rebuilds))

    def with_term(self, term: Term, size: int) -> "System":
        return replace(self, terms=(*self.terms, term), sizes=(*self.sizes, size)) if size else self

    def restricted(self, used: np.ndarray) -> tuple["System", np.ndarray]:
        """Without the rays that no ``used`` datum needs; and which of the data it still has."""
        system, kept = replace(self, terms=(), sizes=()), np.ones(len(used), bool)
        for term, own, keep in zip(self.terms, self.split(used), self.split(kept), strict=True):
            if isinstance(term, RayTerm):
                rows = np.asarray(own.reshape(len(term.shift), -1).any(0))
                term, keep[:] = term.restricted(rows), np.tile(rows, len(term.shift))
            system = system.with_term(term, int(keep.sum()))
        return system, kept

    def split(self, data: A) -> list[A]:
        """One piece (..., size) for each term."""
        ends = np.cumsum(self.sizes)
        return [data[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def model(self, x: AnyArray, observed: AnyArray) -> PyTree:
        return self.parameters.model(x)

    def predict(self, x: AnyArray, observed: AnyArray) -> Linear:
        return self._predicted(self.parameters.all_numbers(x))

    def no_rays(self, fits: int) -> EarlierRays:
        terms = {k: term for k, term in enumerate(self.terms) if isinstance(term, RayTerm)}
        return {k: term.no_rays(fits) for k, term in terms.items() if term.searches}

    def linearize(self, x: AnyArray, observed: AnyArray, rays: EarlierRays | None = None) -> Linear:
        if self.sparse and not is_traced((self, x)):
            return self.linearize_sparsely(np.asarray(x[0]), rays)
        linear = self._linearized(*self.parameters.linearize(x), rays)
        return linear._replace(jacobian=self.parameters.over_x(linear.jacobian, x))  # type: ignore[arg-type]

    def linearize_sparsely(self, x: np.ndarray, rays: EarlierRays | None = None) -> Linear:
        """At a single x, on all cores."""
        numbers, tangents = self.parameters.linearize_sparsely(x)
        places, jobs, firsts = [], [], np.cumsum([0, *self.sizes])
        packed = {k: np.array(earlier) for k, earlier in (rays or self.no_rays(1)).items()}
        for k, (term, size) in enumerate(zip(self.terms, self.sizes, strict=True)):
            for own, linearize in term.pieces(size, long_job := self._is_long(term), packed.get(k)):
                places.append(firsts[k] + own)
                jobs.append(partial(linearize, numbers, tangents, long_job))
        values, status, pieces = zip(*on_cores(lambda job: job(), jobs), strict=True)
        order = np.argsort(np.concatenate(places), kind="stable")
        data, codes = (np.concatenate(one)[None, order] for one in (values, status))
        jacobian = SparseJacobian(places, pieces, order)
        return Linear(data, codes, jacobian, self._admissible(numbers[None]), packed)

    def at_own_data(self, x: AnyArray, observed: AnyArray) -> tuple[Linear, AnyArray]:
        """The linearization where the data are the predictions at x, and those data."""
        linear = self.linearize(x, observed)
        return linear, linear.values

    def fitted_data(self) -> np.ndarray:
        """Which data the free parameters are to explain."""
        return np.ones(sum(self.sizes), bool)

    def error_root(
        self, root: AnyArray, frechet: AnyArray, whitening: Whitening, x: AnyArray, data: AnyArray
    ) -> AnyArray:
        """R, such that the data's errors give x the covariance Rᵀ·R. ``root`` is that of least
        squares, for the whitened Jacobian ``frechet``.
        """
        return root

    def _admissible(self, numbers: AnyArray) -> AnyArray:
        xp = namespace(numbers)
        if self.slots is None:
            return xp.ones(len(numbers), bool)
        physical = self.slots.filled(numbers).media.is_physical().reshape(-1, len(numbers))
        return xp.all(physical, 0) & (xp.abs(numbers) < self.limits[None]).all(1)

    def _is_long(self, term: Term, fits: int = 1) -> bool:
        rays = sum(term.paths) if isinstance(term, RayTerm) else 0
        return rays * fits > self.long_batch or (self.long_job and rays > SMALL_TERM * self.rays)

    def _predicted(self, numbers: AnyArray) -> Linear:
        values, status = joined([term.predict(numbers, self._is_long(term)) for term in self.terms])
        return Linear(values[None], status[None], np.zeros(0), self._admissible(numbers[None]))

    def _linearized(
        self, numbers: AnyArray, tangents: AnyArray, rays: EarlierRays | None = None
    ) -> Linear:
        """With no rays it starts from `no_rays`, so that one program serves both cases."""
        rays, parts = dict(rays or self.no_rays(len(numbers))), []
        for k, term in enumerate(self.terms):
            given = numbers, tangents, self._is_long(term, len(numbers))
            if isinstance(term, RayTerm):
                pushed, found = term.linearize(*given, rays.get(k))
                rays |= {k: found} if k in rays else {}
            parts.append(pushed if isinstance(term, RayTerm) else term.linearize(*given))
        return Linear(*joined(parts, 1), self._admissible(numbers), rays)
