"""What one inversion has found so far."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from jaxmoveout.base.errors import Interrupted
from jaxmoveout.inverse.bottoms import Bottoms
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.solver.stopping import Point


class Progress:
    """The costs of all steps, and the best x: that with the most layers, then with the most data
    that have rays, then with the lowest cost.
    """

    def __init__(self, setup: Setup, say: Callable[[str], None] = lambda line: None) -> None:
        self.history: list[float] = []
        self._say, self._x = say, np.zeros(0)
        self.restart(setup)

    def restart(self, setup: Setup) -> None:
        """For new data, against which the earlier costs do not count."""
        self._setup, self._rank = setup, (0.0, 0, -np.inf)

    def record(self, layer: float, points: Point, costs: AnyArray) -> None:
        """A `Fitter`'s monitor, for a stage that reaches down to this ``layer``."""
        self.history += map(float, costs)
        present = np.asarray(points.present[:, : len(self._setup.observed)].sum(1))
        best = np.lexsort((points.cost, -present))[0]
        if (rank := (layer, int(present[best]), -float(points.cost[best]))) > self._rank:
            self._rank, self._x = rank, np.asarray(points.x[best])
        layer, _, least = self._rank
        name = "χ²" if self._setup.objective.loss == "squares" else "cost"
        where = f" of layer {layer:.0f}" if np.isfinite(layer) else ""
        self._say(f"step {len(self.history)}: the best {name}{where} so far is {-least:.6g}")

    @contextmanager
    def kept_if_interrupted(self) -> Iterator[None]:
        """Ctrl-C then raises `Interrupted`, with the best model and the problem's constraints."""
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
