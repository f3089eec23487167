"""The solver put to work on a system."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray, on_host
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import on_accelerator, rays_per_step
from jaxmoveout.numerics.pytree import part
from jaxmoveout.solver.iteration import Fits, iterate
from jaxmoveout.solver.marquardt import State, advance
from jaxmoveout.solver.objective import Objective

MOST_ENTRIES = 50_000_000  # in the matrices of all lanes


class Fitter(NamedTuple):
    system: System
    objective: Objective
    history: list[float] | None = None  # takes the cost after each step

    @property
    def lanes(self) -> int:
        """How many fits step side by side."""
        free, numbers = len(self.objective.free), len(self.system.limits)
        entries = free * (len(self.objective.weight) + numbers + free)
        return max(min(rays_per_step() // self.system.rays, MOST_ENTRIES // entries), 1)

    def fit(self, starts: np.ndarray, observed: np.ndarray) -> Fits:
        """From starts (fits, free) to the data (fits, data)."""
        many = on_accelerator() and self.system.long_job and self.history is None
        step = self._on_device if many else partial(_step, self.system, self.objective)
        starts = np.clip(starts, self.objective.lower, self.objective.upper)
        return iterate(step, starts, observed, self.lanes, self.history)

    def _on_device(self, state: State, observed: np.ndarray) -> State:
        """The host could not keep up with an accelerator, so there a whole step is one program."""
        rows = np.minimum(np.arange(self.lanes), len(observed) - 1)
        stepped = _compiled_step(self.system, self.objective, part(state, rows), observed[rows])
        return part(on_host(stepped), slice(len(observed)))


def _step(system: System, objective: Objective, state: State, observed: AnyArray) -> State:
    return advance(objective, state, system.linearize(state.trial, observed), observed)


_compiled_step = compiled()(_step)
