"""The solver put to work on a system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.large import sparse_trial
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray, on_host
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import on_accelerator, rays_per_step
from jaxmoveout.numerics.pytree import part
from jaxmoveout.solver.iteration import Fits, iterate
from jaxmoveout.solver.marquardt import State, advance, begin, dense_trial
from jaxmoveout.solver.objective import Objective

MOST_ENTRIES = 50_000_000  # in the matrices of all lanes


class Fitter(NamedTuple):
    system: System
    objective: Objective
    history: list[float] | None = None  # takes the cost after each step
    report: Callable[[float], None] | None = None  # gets the lowest one as each step ends

    @property
    def lanes(self) -> int:
        """How many fits step side by side."""
        free, numbers = len(self.objective.free), len(self.system.limits)
        entries = free * (len(self.objective.weight) + numbers + free)
        most = 1 if self.system.large else MOST_ENTRIES // entries
        return max(min(rays_per_step() // self.system.rays, most), 1)

    def fit(self, starts: np.ndarray, observed: np.ndarray) -> Fits:
        """From starts (fits, free) to the data (fits, data)."""
        starts = np.clip(starts, self.objective.lower, self.objective.upper)
        return iterate(self._step, starts, observed, self.lanes, self.history)

    def look(self, x: np.ndarray, observed: np.ndarray) -> State:
        """For x (fits, free): the cost, which data have rays there, and what is left to gain."""
        with np.errstate(all="ignore"):
            return self._replace(report=None)._step(begin(x, observed.shape[1]), observed)

    def _step(self, state: State, observed: np.ndarray) -> State:
        system, objective = self.system, self.objective
        if system.large:
            tried = sparse_trial(system, objective, np.asarray(state.trial), observed)
            state = advance(objective, state, tried)
        elif on_accelerator() and system.long_job and self.history is None:
            state = self._on_device(state, observed)
        else:
            state = _dense_step(system, objective, state, observed)
        if self.report:
            self.report(float(state.best.cost.min()))
        return state

    def _on_device(self, state: State, observed: np.ndarray) -> State:
        """The host could not keep up with an accelerator, so there a whole step is one program."""
        rows = np.minimum(np.arange(self.lanes), len(observed) - 1)
        stepped = _compiled_step(self.system, self.objective, part(state, rows), observed[rows])
        return part(on_host(stepped), slice(len(observed)))


def _dense_step(system: System, objective: Objective, state: State, observed: AnyArray) -> State:
    linear = system.linearize(state.trial, observed)
    return advance(objective, state, dense_trial(objective, state.trial, linear, observed))


_compiled_step = compiled()(_dense_step)
