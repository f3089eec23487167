"""Fitting many starts side by side, within a budget of steps, and keeping the best so far.

A search fits one or more sets of data, its rows. A start is a vector x of the scaled free
parameters. A stage is the problem to fit, or an easier variant of it. A cost is χ², or its robust
counterpart.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import Interrupted
from jaxmoveout.inverse.bottoms import Bottoms
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.search.candidates import TIE, Candidates
from jaxmoveout.search.stages import BARRIER_WIDTHS, Stage, barrier_heights
from jaxmoveout.search.starts import Moves
from jaxmoveout.solver.normal import Normal
from jaxmoveout.solver.stopping import Outcome, Point


class Progress:
    """Records the costs of all steps of a search, and its best x: that with the most layers, then
    with the most data that have rays, then with the lowest cost.
    """

    def __init__(self, setup: Setup, say: Callable[[str], None] = lambda line: None) -> None:
        self.history: list[float] = []
        self._say, self._x = say, np.zeros(0)
        self.restart(setup)

    def restart(self, setup: Setup) -> None:
        """Take a revised ``setup``, and forget how good the best x was, since earlier costs do not
        compare with those of new data or errors. The history stays.
        """
        self._setup, self._rank = setup, (0.0, 0, -np.inf)

    def record(self, layer: float, points: Point, costs: AnyArray) -> None:
        """Note one step's costs and any better point, and report the best cost so far.

        It is a `Fitter`'s monitor, for a stage that reaches down to this ``layer``.
        """
        self.history += map(float, costs)
        present = np.asarray(points.present[:, : len(self._setup.observed)].sum(1))
        best = np.lexsort((points.cost, -present))[0]
        rank = layer, int(present[best]), -float(points.cost[best])
        if rank > self._rank:
            self._rank, self._x = rank, np.asarray(points.x[best])
        layer, _, least = self._rank
        name = "χ²" if self._setup.objective.loss == "squares" else "cost"
        where = f" of layer {layer:.0f}" if np.isfinite(layer) else ""
        self._say(f"step {len(self.history)}: the best {name}{where} so far is {-least:.6g}")

    @contextmanager
    def kept_if_interrupted(self) -> Iterator[None]:
        """A context in which Ctrl-C raises `Interrupted`, with the best model so far and the
        problem's constraints. Bottoms that the search has not reached are guessed.
        """
        try:
            yield
        except KeyboardInterrupt:
            if not self._x.size:
                raise
            setup, reached = self._setup, self._rank[0] or np.inf
            bottoms = Bottoms.of(setup, [k for k in setup.resolved.unbuilt if k >= reached])
            x = bottoms.built(setup.system, self._x[None], setup.observed[None])[0]
            model = setup.system.model(x, setup.observed)
            raise Interrupted(setup.resolved._replace(model=model)) from None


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
        """Whether the budget of steps is used up."""
        return bool(self.steps.sum() >= self.budget)

    def fit(self, stage: Stage, starts: Candidates) -> Candidates:
        """Fit a stage from each start, which gets an equal part of what is left of the budget."""
        steps = max(self.budget - self.steps.sum(), 0) / max(len(starts.row), 1)
        return self._fit(stage.rough(steps, stage.fitter.stopping.slack), starts)

    def screened(self, stage: Stage, starts: Candidates, *known: Candidates) -> Candidates:
        """Fit a stage from each start, but after a few steps stop those that lie far behind the
        best of their row, among these and the ``known`` fits.
        """
        found = self.fit(stage.rough(self.screening_steps, stage.fitter.stopping.slack), starts)
        best = found.plus(*known).first()
        least = best.cost[np.searchsorted(best.row, found.row)]
        going = found.cost < self.screening_factor * least + self.screening_margin
        going &= (found.outcome == Outcome.STEP_LIMIT) & (not self.is_spent)
        return part(found, ~going).plus(self.fit(stage, part(found, going)))

    def explored(self, stage: Stage, known: Candidates, moves: Moves, rounds: int) -> Candidates:
        """The ``known`` fits, with those that start from the neighbours of each row's best. That
        repeats from any new best fit, for up to so many ``rounds``.

        ``moves`` gives the neighbours: the same model with one medium's axes relabelled or turned,
        or with S1 and S2 exchanged.
        """
        best = known.first()
        for _ in range(rounds):
            if not (starts := moves.neighbours(best)) or not len(best.row) or self.is_spent:
                break
            known = known.plus(self.screened(stage, joined(starts), known))
            new = known.of(best.row).first()
            best = part(new, (new.cost < best.cost - TIE) | (new.present > best.present))
        return known

    def finished(self, stage: Stage, starts: Candidates) -> Candidates:
        """Fit each start to the end, or only the best of each row if the budget is spent."""
        starts = starts.first() if self.is_spent else starts
        return self.refitted_with_barrier(stage, self._fit(stage, starts))

    def refitted_with_barrier(self, stage: Stage, fits: Candidates) -> Candidates:
        """The fits, with those that stopped at a limit of physical rock refitted with a barrier.

        The barrier is a logarithmic penalty near such limits as elastic stability, which lets a
        stalled fit move along the limit. It is first wide and then narrow. A refit replaces its
        fit, in place, if it converges or has a lower cost without the penalty.
        """
        system = stage.fitter.system
        stopped = np.flatnonzero(np.isin(fits.outcome, (Outcome.STALLED, Outcome.STEP_LIMIT)))
        stopped = stopped[barrier_heights(system, fits.x[stopped]).any((1, 2))]
        if stopped.size:
            refits = part(fits, stopped)
            for with_barrier in map(stage.with_barrier, BARRIER_WIDTHS):
                refits = self._fit(with_barrier, refits)
            # The barrier's residuals are no data, so they leave the cost and the count.
            refits.cost[:] -= (barrier_heights(system, refits.x) ** 2).sum((1, 2))
            refits.present[:] -= with_barrier.fitter.objective.noise.used[sum(system.sizes) :].sum()
            better = (refits.outcome == Outcome.CONVERGED) | (refits.cost < fits.cost[stopped])
            fits.replace(stopped[better], part(refits, better))
        return fits

    def normal(self, stage: Stage, fits: Candidates) -> Normal:
        """The normal matrix JᵀJ of a stage's whitened Jacobian, at each fit."""
        observed = stage.observed(self.observed[fits.row])
        return stage.fitter.first_step(fits.x, observed).best.normal

    def _fit(self, stage: Stage, starts: Candidates) -> Candidates:
        """Fit a stage from each start whatever the budget, and count each row's steps."""
        monitor = partial(self.progress.record, stage.layer) if self.progress else None
        observed = stage.observed(self.observed[starts.row])
        rays = np.full(len(starts.x), None)  # only a result needs them, and an ensemble has none
        fits = stage.fitter._replace(monitor=monitor).fit(starts.x, observed, monitor and rays)
        np.add.at(self.steps, starts.row, fits.steps)
        return Candidates(starts.row, fits.x, fits.cost, fits.outcome, fits.present, rays)
