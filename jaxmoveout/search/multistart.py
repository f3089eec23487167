"""Fitting many starts side by side, within a budget of steps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.search.candidates import TIE, Candidates
from jaxmoveout.search.progress import Progress
from jaxmoveout.search.stages import BARRIER_WIDTHS, Stage, barrier_heights
from jaxmoveout.search.starts import neighbours
from jaxmoveout.solver.stopping import Outcome


class Multistart(NamedTuple):
    """Fits candidates to one or more sets of data, and counts the steps.

    Attributes:
        observed: The sets of data (rows, data).
        steps: Those spent on each row so far.
        budget: After this many steps in all, starts are only compared, and the best is finished.
        screening_steps: After so many steps, a start goes on only if its cost is under
            ``screening_factor`` times the best one, plus ``screening_margin``.
    """

    observed: np.ndarray
    steps: np.ndarray
    budget: float = np.inf
    progress: Progress | None = None
    screening_steps: int = 10
    screening_factor: float = 5.0
    screening_margin: float = 50.0

    @property
    def is_spent(self) -> bool:
        return bool(self.steps.sum() >= self.budget)

    def fit(self, stage: Stage, starts: Candidates) -> Candidates:
        """Each start gets an equal part of what is left of the budget."""
        steps = max(self.budget - self.steps.sum(), 0) / max(len(starts.row), 1)
        return self._fit(stage.rough(steps, stage.fitter.stopping.slack), starts)

    def screened(self, stage: Stage, starts: Candidates, *known: Candidates) -> Candidates:
        """As `fit`, but those that soon lie far behind their row's best go no further."""
        found = self.fit(stage.rough(self.screening_steps, stage.fitter.stopping.slack), starts)
        best = found.plus(*known).first()
        least = best.cost[np.searchsorted(best.row, found.row)]
        going = found.cost < self.screening_factor * least + self.screening_margin
        going &= (found.outcome == Outcome.STEP_LIMIT) & (not self.is_spent)
        return part(found, ~going).plus(self.fit(stage, part(found, going)))

    def explored(
        self, stage: Stage, known: Candidates, media: Sequence[str], rounds: int
    ) -> Candidates:
        """With the `neighbours` of each row's best fit, and theirs for as long as that gains."""
        parameters, best = stage.fitter.system.parameters, known.first()
        for _ in range(rounds):
            starts = neighbours(parameters, best, media)
            if not starts or not len(best.row) or self.is_spent:
                break
            known = known.plus(self.screened(stage, joined(starts), known))
            new = known.of(best.row).first()
            best = part(new, (new.cost < best.cost - TIE) | (new.present > best.present))
        return known

    def finished(self, stage: Stage, starts: Candidates) -> Candidates:
        """Full fits, or only the best of each row if the budget is spent."""
        return self.along_limits(
            stage, self._fit(stage, starts.first() if self.is_spent else starts)
        )

    def along_limits(self, stage: Stage, fits: Candidates) -> Candidates:
        """The fits, with those that stopped at a limit of physical rock refitted with a barrier."""
        system = stage.fitter.system
        stopped = np.flatnonzero(np.isin(fits.outcome, (Outcome.STALLED, Outcome.STEP_LIMIT)))
        if (stopped := stopped[barrier_heights(system, fits.x[stopped]).any((1, 2))]).size:
            found = part(fits, stopped)
            for held in map(stage.with_barrier, BARRIER_WIDTHS):
                found = self._fit(held, found)
            found.cost[:] -= (barrier_heights(system, found.x) ** 2).sum((1, 2))
            found.present[:] -= held.fitter.objective.noise.used[sum(system.sizes) :].sum()
            better = (found.outcome == Outcome.CONVERGED) | (found.cost < fits.cost[stopped])
            fits.replace(stopped[better], part(found, better))
        return fits

    def normal(self, stage: Stage, fits: Candidates) -> np.ndarray:
        """JᵀJ at each fit."""
        observed = stage.observed(self.observed[fits.row])
        return np.nan_to_num(stage.fitter.first_step(fits.x, observed).best.normal)

    def _fit(self, stage: Stage, starts: Candidates) -> Candidates:
        monitor = partial(self.progress.record, stage.layer) if self.progress else None
        observed = stage.observed(self.observed[starts.row])
        fits = stage.fitter._replace(monitor=monitor).fit(starts.x, observed)
        np.add.at(self.steps, starts.row, fits.steps)
        return Candidates(starts.row, fits.x, fits.cost, fits.outcome, fits.present)
