"""A problem as arrays: from x to all predicted data, and their Jacobian."""

from dataclasses import replace

import numpy as np

from jaxmoveout.inverse.rebuilt import RebuiltPicks
from jaxmoveout.inverse.terms import RayTerm, Term
from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace
from jaxmoveout.numerics.devices import LONG_JOB
from jaxmoveout.numerics.forward_mode import Pushed
from jaxmoveout.numerics.pytree import joined, part, pytree, static
from jaxmoveout.parameters.priors import Priors
from jaxmoveout.parameters.slots import Slots
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.objective import Linear

STEPS_IN_A_FIT = 20  # about, with those of its search


@pytree
class System:
    """The data are the terms' one after another, then the priors."""

    parameters: Parameters
    terms: tuple[Term, ...]
    slots: Slots | None  # for a `Model`
    limits: AnyArray  # on the size of each number
    priors: Priors
    rebuilt: RebuiltPicks | None
    sizes: tuple[int, ...] = static()
    long_job: bool = static(False)
    large: bool = static(False)  # on the host, its normal equations are built sparsely

    @property
    def rays(self) -> int:
        """In one prediction. A function of the user's counts one for each value."""
        sizes = zip(self.terms, self.sizes, strict=True)
        return sum(sum(term.paths) if isinstance(term, RayTerm) else size for term, size in sizes)

    def for_fits(self, count: int, steps: int = STEPS_IN_A_FIT) -> "System":
        """With programs that suit this much work."""
        return replace(self, long_job=self.rays * count * steps > LONG_JOB)

    def split(self, data: AnyArray) -> list[AnyArray]:
        """One piece (..., size) for each term."""
        ends = np.cumsum(self.sizes)
        return [data[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def model(self, x: AnyArray, observed: AnyArray) -> PyTree:
        numbers = self.parameters.all_numbers(x)
        if self.rebuilt:
            numbers = self.rebuilt.rebuilt(numbers, observed)[0]
        return self.parameters.layout.unflatten(numbers)

    def predict(self, x: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The data, their statuses, and whether the model is admissible."""
        written = numbers = self.parameters.all_numbers(x)
        if self.rebuilt:
            found, lost = self.rebuilt.rebuilt(written, observed)
            numbers, mismatch = found[: len(written)], found[len(written) :]
        parts = [term.predict(numbers, self.long_job) for term in self.terms]
        priors = self.priors.of(written[None])[0]
        values, status = joined([*parts, (priors, np.zeros(len(priors), np.int32))])
        if self.rebuilt:
            both = values[None], status[None], observed[None], (mismatch[None], lost[None])
            values, status = part(self.rebuilt.with_depth_term(*both), 0)
        return values, status, self.admissible(written[None])[0]

    def linearize(self, x: AnyArray, observed: AnyArray) -> Linear:
        """For x (lanes, free) and the data (lanes, data)."""
        numbers, tangents = self.parameters.linearize(x)
        count, admissible = numbers.shape[1], self.admissible(numbers)
        none = np.zeros((len(x), len(self.priors.places)), np.int32)
        rows = self.priors.of(tangents)
        rows = namespace(rows).broadcast_to(rows, (*none.shape, x.shape[1]))
        priors = Pushed(self.priors.of(numbers), none, rows)
        if self.rebuilt:
            found = self.rebuilt.linearize(numbers, tangents, observed, self.long_job)
            numbers, tangents = found.values[:, :count], found.tangents[:, :count]
        parts = [term.linearize(numbers, tangents, self.long_job) for term in self.terms]
        values, status, jacobian = joined(parts + [priors] * bool(none.size), 1)
        if self.rebuilt:
            mismatch = found.values[:, count:], found.status
            values, status = self.rebuilt.with_depth_term(values, status, observed, mismatch)
            jacobian = self.rebuilt.with_depth_rows(jacobian, found.tangents[:, count:])
        return Linear(values, status, self.parameters.over_x(jacobian, x), admissible)

    def linearize_one(self, x: AnyArray, observed: AnyArray) -> Linear:
        with np.errstate(all="ignore"):
            return part(self.linearize(x[None], observed[None]), 0)

    def admissible(self, numbers: AnyArray) -> AnyArray:
        xp = namespace(numbers)
        if self.slots is None:
            return xp.ones(len(numbers), bool)
        physical = self.slots.filled(numbers).media.is_physical().reshape(-1, len(numbers))
        return xp.all(physical, 0) & (xp.abs(numbers) < self.limits[None]).all(1)
