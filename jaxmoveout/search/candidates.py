"""The fits that a search has found, several to each set of data, and their ranking.

A search fits one or more sets of data, its rows, such as the noisy copies of an ensemble. The
vector x holds the free parameters, each divided by its natural scale. A cost is χ², or its robust
counterpart.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.parameters.labelling import fast_shear_first, wrapped
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.stopping import RUNNING, Outcome

DECISIVE = 16.0  # a gain in χ² that noise does not give
TIE = 0.3  # costs that differ by less than this are as good as equal
# In natural scales: fits that are nearer than this in every parameter count as one.
SAME_MINIMUM = 0.3


class Candidates(NamedTuple):
    """Starts or fits of a search. Each array has an entry for each candidate."""

    row: np.ndarray  # which set of data it fits: a row of `Multistart.observed`
    x: np.ndarray
    cost: np.ndarray
    outcome: np.ndarray
    present: np.ndarray  # how many data have rays: more beat fewer, whatever the costs
    rays: np.ndarray  # of objects: each fit's `Point.rays` where they are kept, or else None

    @staticmethod
    def untried(row: np.ndarray, x: np.ndarray) -> "Candidates":
        """Starts x (candidates, free) that have not been fitted yet, so their cost is infinite."""
        cost, outcome, rays = (np.full(len(x), value) for value in (np.inf, RUNNING, None))
        return Candidates(row, x, cost, outcome, 0 * row, rays)

    def replace(self, places: np.ndarray, others: "Candidates") -> None:
        """Overwrite the candidates at ``places`` with ``others``, in place."""
        for old, new in zip(self, others, strict=True):
            old[places] = new

    @property
    def order(self) -> np.ndarray:
        """The indices that sort the candidates by row, then by most rays, then by lowest cost."""
        return np.lexsort((self.cost, -self.present, self.row))

    def plus(self, *others: "Candidates") -> "Candidates":
        """These candidates, followed by the others."""
        return joined([self, *others])

    def of(self, rows: np.ndarray) -> "Candidates":
        """The candidates that belong to these rows of data."""
        return part(self, np.isin(self.row, rows))

    def first(self, order: np.ndarray | None = None) -> "Candidates":
        """The best fit to each row, or the first in another ``order``; in the order of the rows."""
        order = self.order if order is None else order
        return part(self, order[np.unique(self.row[order], return_index=True)[1]])

    def chosen(self) -> "Candidates":
        """The fit to report for each row: of those that are as good as the best, the earliest that
        converged.

        A fit is as good if it has as many rays and a cost at most `TIE`/3 higher, unless the best
        is `decisive` against it. So what the data leave open stays where the start put it.
        """
        first = self.first()
        first = part(first, np.searchsorted(first.row, self.row))  # the best of each one's row
        margin = np.where(decisive(first.cost + 1e-8, self.cost), 0, TIE / 3)
        as_good = (self.present == first.present) & (self.cost <= first.cost + margin)
        return self.first(np.lexsort((self.outcome != Outcome.CONVERGED, ~as_good, self.row)))

    def best(
        self, parameters: Parameters, count: int, window: float, by_rock: bool = False
    ) -> "Candidates":
        """For each row, up to ``count`` distinct fits, the best first. They have as many rays as
        the best, and costs within ``window`` of its cost, or under twice that cost.

        Fits are distinct if some entry of x differs by `SAME_MINIMUM`. With ``by_rock`` it must
        differ by twice that, and the two descriptions of an orthorhombic medium, with x1 and x2
        exchanged, count as one.
        """
        values = np.asarray(parameters.values(self.x))
        values = wrapped(parameters, fast_shear_first(parameters, values) if by_rock else values)
        coordinates, kept = np.asarray(parameters.coordinates(values)), dict[int, list[int]]()
        for index in self.order:
            of_row = kept.setdefault(self.row[index], [])
            if of_row:
                least = self.cost[of_row[0]]
                near = self.cost[index] < least + max(window, least)
                near &= self.present[index] >= self.present[of_row[0]]
                distance = np.abs(coordinates[of_row] - coordinates[index]).max(1).min()
                same = distance < SAME_MINIMUM * (1 + by_rock)
                if len(of_row) == count or same or not near:
                    continue
            of_row.append(index)
        return part(self, np.array([index for of_row in kept.values() for index in of_row], int))


def decisive(lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Whether the χ² ``lower`` is better than ``higher`` by more than noise would make it: by
    `DECISIVE`, or by a factor of 100.
    """
    return (lower < 0.01 * higher - 1e-12) | (lower < higher - DECISIVE)
