"""Layers fitted one at a time from the top down (Liu and Tsvankin, 2019)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.lines import line_azimuth
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.start.bottoms import BottomPicks, find_bottom_picks
from jaxmoveout.inverse.start.moves import relabelled, with_shear_exchanged
from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.inverse.start.seeds import seeds_of
from jaxmoveout.inverse.start.stages import Stage, pulled_stage
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.parameters.naming import owner, role_of

SLOWDOWNS, SLOWDOWN = 6, 0.8
ATTEMPTS = "squares", "huber", "cauchy"  # their losses
STAGE_STEPS, STAGE_SLACK = 25, 0.01
JOINTLY, CARRIED, WINDOW = 5, 3, 25.0  # fits of a layer that go on, and how much worse they may be


class TopDown(NamedTuple):
    fitter: Fitter
    layers: int  # none, if the model is no stack of layers
    deepest: np.ndarray  # each datum's layer: zero for priors, infinite if left to the joint fit
    usual_weight: np.ndarray  # 1/σ with the default errors
    split_shear: bool  # whether any data are of S1 or S2
    line: float | None  # the azimuth of the reflections, if they all lie on one
    picks: BottomPicks | None
    unbuilt: Sequence[int]

    @property
    def media(self) -> list[str]:
        return [f"layer{n}" for n in range(1, self.layers + 1)]

    def built(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """x (fits, free) with the missing bottoms guessed."""
        self._require_picks()
        for index in self.unbuilt:
            x = self._with_bottom(x, observed, index)
        return x

    def with_rays(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """As `built`, and with S1 and S2 parted if the start has no rays for them."""
        x, measured = self.built(x, observed), self.fitter.objective.weight > 0
        if self.split_shear and (self.fitter.look(x, observed).best.present != measured).any():
            seeds = seeds_of(self.fitter.system.parameters, x, range(self.layers), True)
            x = self.built(seeds[: len(x)], observed)
        return x

    def fitted(self, trials: Trials, rows: np.ndarray, start: np.ndarray, attempt: int) -> Pool:
        """Each layer fitted in turn to its own events, from several seeds, under those above.

        Deeper shear events often overturn what a layer's own had suggested. So with S1 and S2,
        several fits are carried down, and each new layer is fitted again with all above it.
        Later attempts have more seeds, carry more fits and discount large residuals.
        """
        self._require_picks()
        system, deepest, loss = self.fitter.system, self.deepest, ATTEMPTS[attempt]
        parameters, numbers = system.parameters, {name: n for n, name in enumerate(self.media, 1)}
        layer_of = np.array([numbers.get(owner(name), 0) for name in parameters.names])
        done, pool = 0, Pool.untried(rows, np.tile(start, (len(rows), 1)))
        seen = deepest[(self.fitter.objective.weight > 0) & (deepest > 0) & np.isfinite(deepest)]
        for layer in np.unique(seen).astype(int).tolist():
            media = self.media[:layer]
            if self.split_shear and done:
                pool = pool.plus(*relabelled(parameters, pool, [media[done - 1]]))
            seeds = seeds_of(parameters, pool.x, range(done, layer), self.split_shear, attempt == 1)
            row = np.resize(pool.row, len(seeds))
            if self.picks and layer - 1 in self.picks.layers and not system.rebuilt:
                seeds = self._with_bottom(seeds, trials.observed[row], layer - 1)
            free = (layer_of > done) & (layer_of <= layer)
            own = self._stage((deepest == layer) | (deepest == 0), free, loss)
            pool = trials.raced(own, Pool.untried(row, seeds))
            if self.split_shear:
                pool = pool.best(parameters, JOINTLY * (1 + attempt), WINDOW)
                pool = pool.plus(*with_shear_exchanged(parameters, pool.first(), media[-1:]))
                so_far = self._stage(deepest <= layer, (layer_of > 0) & (layer_of <= layer), loss)
                pool = trials.explored(so_far, trials.raced(so_far, pool), media, min(done, 1))
            pool, done = pool.best(parameters, CARRIED * (1 + attempt), WINDOW, by_rock=True), layer
        return pool

    def _stage(self, used: np.ndarray, free: np.ndarray, loss: str) -> Stage:
        """No datum counts as surer than usual, since a very sure one walls a fit in."""
        objective = self.fitter.objective
        easy = replace(
            objective,
            weight=np.minimum(objective.weight, self.usual_weight),
            free=free,
            max_steps=min(objective.max_steps, STAGE_STEPS),
            slack=STAGE_SLACK,
            loss=loss if objective.loss == "squares" else objective.loss,
        )
        return pulled_stage(self.fitter._replace(objective=easy), used)

    def _require_picks(self) -> None:
        for index in self.unbuilt:
            if not self.picks or index not in self.picks.layers:
                raise InputError(
                    f"layer{index + 1}.bottom is left out, and no time from reflector {index + 1} "
                    "is there to build it; write it in the model"
                )

    def _with_bottom(self, x: np.ndarray, observed: np.ndarray, index: int) -> np.ndarray:
        """A layer too fast for its slopes has no rays, so it is slowed until it has."""
        system, layer = self.fitter.system, f"layer{index + 1}"
        names = system.parameters.names
        bottom = np.array([name.startswith(f"{layer}.bottom.") for name in names])
        powers = np.array([role_of(name).speed_power * (owner(name) == layer) for name in names])
        x, trial, waiting = x.copy(), x.copy(), np.arange(len(x) if bottom.any() else 0)
        for _ in range(SLOWDOWNS):
            if not waiting.size or not self.picks:
                break
            with np.errstate(all="ignore"):
                guess = self.picks.guess(system, trial[waiting], observed[waiting], index)
            guess = np.where(bottom, guess, trial[waiting])
            found = np.isfinite(guess).all(1)
            x[waiting[found]] = guess[found]
            trial, waiting = trial * SLOWDOWN**powers, waiting[~found]
        return x


def top_down(setup: Setup, fitter: Fitter) -> TopDown:
    model = setup.resolved.model
    layers, deepest, split = len(model.layers) if isinstance(model, Model) else 0, [], False
    usual, noise = np.full(len(setup.observed), np.inf), parse_noise(None)
    for one, weight in zip(setup.datasets, setup.system.split(usual), strict=True):
        if one.kind:
            sigma = [noise.sigma(one.kind.column(name), one.values) for name in one.columns]
            weight[:] = np.nan_to_num(1 / np.ravel(sigma))
        layer = np.full(one.table.rows, np.inf)
        if isinstance(one.source, Rows):
            route = one.source.route
            crossed = np.maximum(route.medium.max(0) + 1, route.interface.max(0))
            layer = np.where((crossed <= layers) & one.source.kind.by_layer, crossed, np.inf)
            split |= bool(np.isin(route.modes, (S1, S2)).any())
        deepest.append(np.tile(layer, len(one.columns)))
    return TopDown(
        fitter,
        layers,
        np.concatenate([*deepest, np.zeros(len(setup.system.priors.places))]),
        usual,
        split,
        line_azimuth([one.table for one in setup.datasets if one.kind and one.kind.rough_picks]),
        find_bottom_picks(model, setup.datasets) if layers else None,
        () if fitter.system.rebuilt else setup.resolved.unbuilt,
    )
