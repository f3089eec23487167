"""Layers fitted one at a time from the top down (Liu and Tsvankin, 2019).

The vector x holds the free parameters, each divided by its natural scale. A row is one of the sets
of data that a search fits. S1 and S2 are the fast and the slow shear wave.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.rows import Rows
from jaxmoveout.inverse.bottoms import Bottoms
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import line_azimuth
from jaxmoveout.inverse.system import System
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.parameters.naming import owner
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.starts import Moves, seeds_of
from jaxmoveout.solver.fitter import Fitter
from jaxmoveout.solver.noise import NoiseModel

ATTEMPTS = "squares", "huber", "cauchy"  # the loss of each attempt


class TopDown(NamedTuple):
    """Fits a problem layer by layer from the top down, to find starts for the joint fit.

    Attributes:
        layers: How many; none if the model is no such stack.
        deepest: Each datum's layer: zero for priors, and infinite if it is left to the joint fit.
        usual_sigma: The default errors. A much surer datum would slow a fit from a poor start.
        split_shear: Whether any data are of S1 or S2.
        line: The azimuth of the reflections, if they all lie on one.
        steps, slack: The limits of the rough fit of one layer, as in `Stage.rough`.
        refitted, carried: How many of a layer's fits are refitted with all layers above, and how
            many go on to the next. Their costs must lie within ``window`` of the best.
    """

    fitter: Fitter[System]
    bottoms: Bottoms
    layers: int
    deepest: np.ndarray
    usual_sigma: np.ndarray
    split_shear: bool
    line: float | None
    steps: int = 25
    slack: float = 0.01
    refitted: int = 5
    carried: int = 3
    window: float = 25.0

    @staticmethod
    def of(setup: Setup, fitter: Fitter[System], unbuilt: list[int]) -> "TopDown":
        """The top-down search of a problem, with each datum assigned to the deepest layer that it
        crosses. ``unbuilt`` are the indices of the layers whose bottoms must be built.
        """
        deepest, usual_sigma = np.zeros((2, len(setup.observed)))
        split_shear = False
        pieces = map(setup.system.split, (deepest, usual_sigma))  # views, which the loop fills
        for dataset, layer, sigma in zip(setup.datasets, *pieces, strict=False):
            layer[:] = np.inf
            if isinstance(dataset.source, Rows):
                route, kind = dataset.source.route, dataset.source.kind
                default = parse_noise(None).sigma
                sigma[:] = np.ravel(
                    [default(kind.column(n), dataset.values) for n in dataset.columns]
                )
                crossed = np.maximum(route.medium.max(0) + 1, route.interface.max(0))
                crossed = np.where((crossed <= setup.layers) & kind.by_layer, crossed, np.inf)
                layer[:] = np.tile(crossed, len(dataset.columns))
                split_shear |= bool(np.isin(route.modes, (S1, S2)).any())
        reflections = [
            dataset.table for dataset in setup.datasets if dataset.kind and dataset.kind.rough_picks
        ]
        bottoms, line = Bottoms.of(setup, unbuilt), line_azimuth(reflections)
        return TopDown(fitter, bottoms, setup.layers, deepest, usual_sigma, split_shear, line)

    @property
    def media(self) -> list[str]:
        return [f"layer{n}" for n in range(1, self.layers + 1)]

    def for_one_search(self, steps_per_layer: int = 500, long_batch: int = 64) -> "TopDown":
        """A copy that takes optimized programs for batches of more than ``long_batch`` rays, if the
        search will be long enough to repay their compilation. Otherwise nothing changes.

        That needs S1 or S2 data, and more than `LONG_JOB` rays in all, at ``steps_per_layer`` steps
        for each missing bottom. Many steps of such a search trace few rays, and those keep the
        programs that compile quickly.
        """
        system, steps = self.fitter.system, steps_per_layer * len(self.bottoms.unbuilt)
        if self.split_shear and system.for_fits(1, steps).long_job:
            system = replace(system, long_batch=long_batch)
        return self._replace(fitter=self.fitter._replace(system=system))

    def with_rays(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """x (fits, free) with its missing bottoms built from the ``observed`` data (fits, data).

        S1 and S2 have no rays where their velocities coincide, as in an isotropic start. So if the
        data have those waves and some ray is missing, the media are perturbed to separate the two,
        and the bottoms are built again.
        """
        fitter, system = self.fitter, self.fitter.system
        x, measured = self.bottoms.built(system, x, observed), fitter.objective.noise.used
        if self.split_shear and (fitter.first_step(x, observed).best.present != measured).any():
            seeds = seeds_of(system.parameters, x, range(self.layers), split_shear=True)
            x = self.bottoms.built(system, seeds[: len(x)], observed)
        return x

    def fitted(
        self, search: Multistart, rows: np.ndarray, start: np.ndarray, attempt: int
    ) -> Candidates:
        """The best few fits to these rows of data, with each layer fitted in turn to its own
        events, from several seeds, under the layers above.

        Deeper shear events often overturn what a layer's own had suggested. So with S1 and S2,
        several fits are carried down, and each new layer is fitted again with all above it. The
        fits set out from the vector ``start``, and a seed is a perturbed copy of one. ``attempt``
        counts from 0. Later attempts carry more fits and discount large residuals, and the second
        has more seeds.
        """
        system, deepest, loss = self.fitter.system, self.deepest, ATTEMPTS[attempt]
        parameters, numbers = system.parameters, {name: n for n, name in enumerate(self.media, 1)}
        layer_of = np.array([numbers.get(owner(name), 0) for name in parameters.names])
        done, fits = 0, Candidates.untried(rows, np.tile(start, (len(rows), 1)))
        seen = deepest[self.fitter.objective.noise.used & (deepest > 0) & np.isfinite(deepest)]
        for layer in np.unique(seen).astype(int).tolist():
            media, down_to = self.media[:layer], layer_of <= layer
            if self.split_shear and done:
                fits = fits.plus(*Moves(parameters, [media[done - 1]]).relabelled(fits))
            seeds = seeds_of(
                parameters, fits.x, range(done, layer), self.split_shear, wide=attempt == 1
            )
            row = np.resize(fits.row, len(seeds))
            seeds = self.bottoms.guessed(system, seeds, search.observed[row], layer - 1)
            used = (deepest == layer) | (deepest == 0)
            layer_stage = self._stage(layer, used, down_to & (layer_of > done), loss)
            fits = search.screened(layer_stage, Candidates.untried(row, seeds))
            if self.split_shear:
                fits = fits.best(parameters, self.refitted * (1 + attempt), self.window)
                fits = fits.plus(*Moves(parameters, media[-1:]).with_shear_exchanged(fits.first()))
                stack_stage = self._stage(layer, deepest <= layer, down_to & (layer_of > 0), loss)
                fits = search.screened(stack_stage, fits)
                fits = search.explored(stack_stage, fits, Moves(parameters, media), min(done, 1))
            fits = fits.best(parameters, self.carried * (1 + attempt), self.window, by_rock=True)
            done = layer
        return fits

    def _stage(self, layer: int, used: np.ndarray, free: np.ndarray, loss: str) -> Stage:
        """An easier problem for the fit down to ``layer``: only the data in the mask ``used`` and
        the parameters in the mask ``free``, with few steps and a weak prior on the rock.

        It only finds a start, so it takes the errors as independent, and no smaller than the
        defaults. ``loss`` applies unless the problem has a robust loss of its own.
        """
        objective = self.fitter.objective
        system, kept = self.fitter.system.restricted(used)
        sigma = np.fmax(objective.noise.sigma, self.usual_sigma)
        noise = NoiseModel(sigma[kept], (objective.noise.used & used)[kept])
        loss = loss if objective.loss == "squares" else objective.loss
        easy = replace(objective, noise=noise, robust=objective.robust[kept], free=free, loss=loss)
        stage = Stage(self.fitter._replace(system=system, objective=easy), kept, layer=layer)
        return stage.rough(self.steps, self.slack).regularized()
