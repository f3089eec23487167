"""Fitting many starts at once, and going on from the best of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.edges import along_edges
from jaxmoveout.inverse.null_space import HOPELESS
from jaxmoveout.inverse.start.moves import all_moves
from jaxmoveout.inverse.start.pool import TIE, Pool
from jaxmoveout.inverse.start.stages import Stage
from jaxmoveout.numerics.pytree import part
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.stopping import Outcome

FIRST_HEAT = 10  # steps
DRAWS, DRAW_SIGMAS = 10, 2.0
PROBES = 3  # directions
PROBE_SIGMAS, SHORTEST_PROBE, LONGEST_PROBE = 3.0, 1.0, 5.0  # the last two in natural scales


class Trials(NamedTuple):
    observed: np.ndarray  # (rows, data)
    steps: np.ndarray  # spent on each row so far

    def fit(self, stage: Stage, starts: Pool) -> Pool:
        return self._pool(starts, stage.fitter.fit(starts.x, self._data(stage, starts)))

    def raced(self, stage: Stage, starts: Pool, known: Pool | None = None) -> Pool:
        """As `fit`, but those that soon lie far behind their row's best go no further."""
        objective = stage.fitter.objective
        short = replace(objective, max_steps=min(objective.max_steps, FIRST_HEAT))
        found = self.fit(stage._replace(fitter=stage.fitter._replace(objective=short)), starts)
        best = (found if known is None else found.plus(known)).first()
        least = best.cost[np.searchsorted(best.row, found.row)]
        going = (found.outcome == Outcome.STEP_LIMIT) & (found.cost < 5 * least + 50)
        return part(found, ~going).plus(self.fit(stage, part(found, going)))

    def finished(self, stage: Stage, starts: Pool) -> Pool:
        """As `fit`, but a fit that meets an edge of physical rock goes on along it."""
        data = self._data(stage, starts)
        return self._pool(starts, along_edges(stage.fitter, stage.fitter.fit(starts.x, data), data))

    def explored(self, stage: Stage, pool: Pool, media: Sequence[str], rounds: int) -> Pool:
        """With the neighbours of each row's best fit, and theirs for as long as that gains."""
        parameters, best = stage.fitter.system.parameters, pool.first()
        for _ in range(rounds):
            moves = all_moves(parameters, best, media)
            if not moves or not len(best.row):
                break
            pool = pool.plus(self.raced(stage, moves[0].plus(*moves[1:]), pool))
            new = pool.of(best.row).first()
            best = part(new, (new.cost < best.cost - TIE) | (new.present > best.present))
        return pool

    def probes(self, stage: Stage, pool: Pool) -> Pool:
        """Starts on either side of each fit, some σ along its weakest directions.

        Where the data hold a direction tightly, or not at all, no other minimum lies along it.
        """
        squares, vectors = np.linalg.eigh(self.normal(stage, pool))
        sigma = 1 / np.sqrt(np.maximum(squares, 1e-300))
        weak = (sigma < HOPELESS) & (PROBE_SIGMAS * sigma > SHORTEST_PROBE)
        fit, direction = np.nonzero(weak & (np.cumsum(weak, 1) <= PROBES))
        length = np.minimum(PROBE_SIGMAS * sigma[fit, direction], LONGEST_PROBE)
        step = vectors[fit, :, direction] * length[:, None]
        return Pool.untried(
            np.tile(pool.row[fit], 2), np.vstack([pool.x[fit] + step, pool.x[fit] - step])
        )

    def draws(self, stage: Stage, pool: Pool) -> Pool:
        """Starts some σ from each fit in all directions, the same ones for every row.

        Near a shear singularity, minima lie close together behind low ridges.
        """
        if not pool.row.size:
            return pool
        squares, vectors = np.linalg.eigh(self.normal(stage, pool))
        root = (vectors / np.sqrt(np.maximum(squares, 1))[:, None]) @ vectors.swapaxes(1, 2)
        normal = np.random.default_rng(0).standard_normal((pool.x.shape[1], DRAWS // 2))
        steps = DRAW_SIGMAS * root @ np.hstack([normal, -normal])
        x = pool.x[:, None] + steps.swapaxes(1, 2)
        return Pool.untried(pool.row.repeat(DRAWS), x.reshape(-1, pool.x.shape[1]))

    def normal(self, stage: Stage, pool: Pool) -> np.ndarray:
        """JᵀJ at each fit."""
        return np.nan_to_num(stage.fitter.look(pool.x, self._data(stage, pool)).best.normal)

    def _data(self, stage: Stage, starts: Pool) -> np.ndarray:
        return stage.observed(self.observed[starts.row])

    def _pool(self, starts: Pool, fits: Fits) -> Pool:
        np.add.at(self.steps, starts.row, fits.steps)
        return Pool(starts.row, fits.x, fits.cost, fits.outcome, fits.present)
