"""A model that is refitted as its times are measured anew."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.large import sparse_pieces
from jaxmoveout.inverse.rivals import AS_GOOD
from jaxmoveout.inverse.setup import Setup, with_first_table
from jaxmoveout.inverse.shared import SharedFit, fit_shared, shared_patterns
from jaxmoveout.inverse.start.stages import pulled_stage
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.parameters.labelling import exchangeable, exchanged, wrapped
from jaxmoveout.parameters.naming import key, owner

ROUGH_STEPS, ROUGH_SLACK = 30, 0.01
LAST_GAIN = 0.05  # in χ², which a full fit may leave: a fifth of a standard deviation
SPARE = 0.15  # of the rays may vanish in a fit, as they do where a layer turns out to pinch out
TURNS = -30.0, 30.0  # degrees


class Stepper(NamedTuple):
    """A problem whose first table is one of times. All rays use one compiled program."""

    setup: Setup
    long_job: bool
    say: Callable[[str], None] = lambda line: None  # of progress

    def with_times(self, times: Table) -> Setup:
        setup = with_first_table(self.setup, times)
        return setup._replace(system=replace(setup.system, long_job=self.long_job))

    def predicted(self, x: np.ndarray, rays: Table) -> np.ndarray:
        """Times in s, NaN where there is no ray."""
        times = np.full(rays.rows, np.nan)
        if not rays.rows:
            return times
        setup = self.with_times(Table(rays, time=1.0))
        with np.errstate(all="ignore"):
            pieces = sparse_pieces(setup.system, x, np.arange(len(setup.observed)) < rays.rows)
            for data, values, status, _ in on_cores(lambda piece: piece(), pieces):
                if data[0] < rays.rows:
                    times[data] = np.where(status == 0, values, np.nan)
        return times

    def fitted(
        self,
        x: np.ndarray,
        times: Table,
        steps: int | None = None,
        amplitudes: np.ndarray | None = None,
        history: list[float] | None = None,
    ) -> SharedFit:
        """Roughly, unless a number of steps is given.

        A slight pull to the start keeps what the times so far cannot resolve from running off.
        """
        setup = self.with_times(times)
        slack = LAST_GAIN / times.rows if steps else ROUGH_SLACK
        objective = replace(setup.objective, max_steps=steps or ROUGH_STEPS, slack=slack)
        fitter = Fitter(setup.system, objective, history)
        stage = pulled_stage(fitter, np.ones(len(setup.observed), bool))
        patterns, observed = shared_patterns(setup), stage.observed(setup.observed[None])[0]
        assert patterns is not None
        if amplitudes is not None and len(amplitudes) != patterns.shape[1]:
            amplitudes = None
        return fit_shared(stage.fitter, patterns, x, observed, amplitudes, SPARE)

    def turned(self, fit: SharedFit, times: Table) -> SharedFit:
        """The best of the fit and of those from other azimuths of each layer's x1 axis.

        Isotropic rock has no axes, so a fit from there does not feel which way they should turn.
        """
        parameters = self.setup.parameters
        start = np.asarray(parameters.start_values)
        for place, name in enumerate(parameters.names):
            if key(name) != "x1_azimuth":
                continue
            rock = np.array(
                [owner(one) == owner(name) and "bottom" not in one for one in parameters.names]
            )
            values = np.where(rock, start, parameters.values(fit.x))
            for turn in TURNS:
                values[place] = start[place] + turn
                other = self.fitted(np.asarray(parameters.coordinates(values)), times)
                fit = other if other.cost < fit.cost - 1 else fit
            fit = self._labelled(fit, times, place)
        return fit

    def _labelled(self, fit: SharedFit, times: Table, place: int) -> SharedFit:
        """Of an orthorhombic medium's two labellings, the one with x1 nearer the start's."""
        parameters = self.setup.parameters
        medium, values = owner(parameters.names[place]), np.asarray(parameters.values(fit.x[None]))
        turn = np.radians(values[0, place] - parameters.start_values[place])
        if np.cos(2 * turn) >= 0 or medium not in exchangeable(parameters):
            return fit
        values = wrapped(parameters, exchanged(parameters, values, medium))
        other = self.fitted(np.asarray(parameters.coordinates(values))[0], times)
        return other if other.cost < fit.cost + AS_GOOD else fit
