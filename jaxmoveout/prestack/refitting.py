"""A model that is refitted as its times are measured anew.

x is the vector of the model's scaled free parameters, and the *start* is the starting model.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.pytree import joined
from jaxmoveout.parameters.naming import key, owner
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.minima import labelled
from jaxmoveout.search.multistart import Multistart, Progress
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.starts import Moves
from jaxmoveout.solver.stopping import Stopping


class Refitter(NamedTuple):
    """Predicts and refits a problem whose first table, one of times, is measured again and again.

    All rays use one compiled program.

    Attributes:
        long_job: Whether there are enough rays to pay for an optimized program.
        progress: Records the costs and the best model so far.
        say: Reports progress.
        rough: When to stop a fit that only has to guide the next measurement.
        last_gain: The χ² that a full fit may leave: a fifth of a standard deviation.
        spare: This fraction of the rays may vanish in a fit, as where a layer pinches out.
        turns: Other azimuths to try for each x1 axis, in degrees from the start's.
    """

    setup: Setup
    long_job: bool
    progress: Progress | None = None
    say: Callable[[str], None] = lambda line: None
    rough: Stopping = Stopping(max_steps=30, slack=0.01)
    last_gain: float = 0.05
    spare: float = 0.15
    turns: tuple[float, ...] = (-30.0, 30.0)

    def with_times(self, times: Table) -> Setup:
        """The setup with ``times`` as its first table, and with a sparse Jacobian."""
        setup = self.setup.with_first_table(times)
        return setup._replace(system=replace(setup.system, long_job=self.long_job, sparse=True))

    def predicted(self, x: np.ndarray, rays: Table) -> np.ndarray:
        """The times in s that the model x gives for a table of keys; NaN where there is no ray."""
        if not rays.rows:
            return np.zeros(0)
        system = replace(self.setup.system_of(Table(rays, time=1.0)), long_job=self.long_job)
        with np.errstate(all="ignore"):
            linear = system.linearize(x[None], np.zeros(0))
        return np.where(linear.status == 0, linear.values, np.nan)[0]

    def fitted(self, x: np.ndarray, times: Table, steps: int | None = None) -> Candidates:
        """Fit the ``times`` once, from x, and return the fit as `Candidates` with one member.

        With ``steps``, it takes up to that many to converge fully. Otherwise it stops early, by
        `rough`.
        """
        stopping = Stopping(steps, self.last_gain / times.rows) if steps else self.rough
        multistart, stage = self._search(times, stopping)
        return multistart.fit(stage, Candidates.untried(np.zeros(1, int), x[None]))

    def fitted_over_azimuths(self, x: np.ndarray, times: Table) -> np.ndarray:
        """The best of the rough fits from x and from other azimuths of each layer's x1 axis.

        Isotropic rock has no axes, so a fit from there is not sensitive to their azimuth. Each
        layer is therefore restarted from the start's rock, turned by each of `turns`. Orthorhombic
        rock has two labellings, with x1 and x2 swapped. Unless the data prefer the other, the
        returned x has the one with x1 nearer the start's.
        """
        parameters, best = self.setup.parameters, self.fitted(x, times)
        axes = np.array([key(name) == "x1_azimuth" for name in parameters.names])
        if not axes.any():
            return best.x[0]
        multistart, stage = self._search(times, self.rough)
        start = parameters.start_values
        for axis in np.flatnonzero(axes):
            medium, turns = owner(parameters.names[axis]), np.array(self.turns)[:, None]
            rock = [owner(other) == medium and "bottom" not in other for other in parameters.names]
            turned = start + turns * (np.arange(len(x)) == axis)
            values = np.where(rock, turned, parameters.values(best.x))
            starts = Moves(parameters).to(joined([best] * len(turns)), values)
            best = best.plus(multistart.fit(stage, starts)).chosen()
        numbers = np.array(parameters.all_numbers(best.x[0]))
        numbers[np.array(parameters.free)[axes]] = start[axes]
        return labelled(multistart, stage, best, replace(parameters, numbers=numbers)).x[0]

    def _search(self, times: Table, stopping: Stopping) -> tuple[Multistart, Stage]:
        """The search and the solver's settings (its `Stage`) that fit these ``times``.

        A weak prior keeps what the times so far cannot resolve near the start. The record of
        progress is restarted for the new times.
        """
        setup = self.with_times(times)
        if self.progress:
            self.progress.restart(setup)
        stage = Stage(setup.fitter._replace(stopping=stopping, spare=self.spare)).regularized()
        return Multistart(setup.observed[None], np.zeros(1, int), progress=self.progress), stage
