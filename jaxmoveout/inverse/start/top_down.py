"""Layers fitted one at a time from the top down (Liu and Tsvankin, 2019)."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.start.bottoms import BottomPicks, find_bottom_picks
from jaxmoveout.media.medium import Changes
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import ANISOTROPY, DELTA, EPSILON
from jaxmoveout.parameters.labelling import relabel_fast_shear
from jaxmoveout.parameters.naming import by_name, key, owner, role_of
from jaxmoveout.solver.stopping import Outcome, decisive

SLOWDOWNS, SLOWDOWN = 6, 0.8
STAGE_STEPS = 60


class TopDown(NamedTuple):
    fitter: Fitter
    layers: int  # none, if the model is no stack of layers
    deepest: np.ndarray  # each datum's layer: zero for priors, infinite if left to the joint fit
    split_shear: bool  # whether any data are of S1 or S2
    picks: BottomPicks | None
    unbuilt: Sequence[int]

    def built(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """x (fits, free) with the missing bottoms guessed."""
        self._require_picks()
        for index in self.unbuilt:
            x = self._with_bottom(x, observed, index)
        return x

    def fitted(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Each layer fitted in turn to its own events, from several seeds, under those above."""
        self._require_picks()
        system, objective, deepest = self.fitter.system, self.fitter.objective, self.deepest
        numbers = {f"layer{n}": n for n in range(1, self.layers + 1)}
        layer_of = np.array([numbers.get(owner(name), 0) for name in system.parameters.names])
        done, steps = 0, min(objective.max_steps, STAGE_STEPS)
        seen = deepest[(objective.weight > 0) & (deepest > 0) & np.isfinite(deepest)]
        for layer in np.unique(seen).astype(int).tolist():
            free = (layer_of > done) & (layer_of <= layer)
            weight = objective.weight * ((deepest == layer) | (deepest == 0))
            stage = replace(objective, weight=weight, free=free, max_steps=steps)
            seeds = self._seeds(x, range(done, layer))
            tiled = np.tile(observed, (len(seeds) // len(x), 1))
            if self.picks and layer - 1 in self.picks.layers and not system.rebuilt:
                seeds = self._with_bottom(seeds, tiled, layer - 1)
            fits = self.fitter._replace(objective=stage).fit(seeds, tiled)
            cost = np.where(fits.outcome == Outcome.MISSING_RAYS, np.inf, fits.cost)
            best = self._best(np.nan_to_num(cost, nan=np.inf), fits.x, free, len(x))
            x = fits.x[best * len(x) + np.arange(len(x))]
            x, done = relabel_fast_shear(system.parameters, x, f"layer{layer}"), layer
        return x

    def _best(self, cost: np.ndarray, x: np.ndarray, free: np.ndarray, count: int) -> np.ndarray:
        """Which seed wins for each fit: of those that the data cannot tell apart, the mildest.

        With S1 and S2 exchanged, an extreme medium can fit noisy picks as well as the true one.
        """
        parameters = self.fitter.system.parameters
        is_anisotropy = [role_of(name) in (ANISOTROPY, DELTA, EPSILON) for name in parameters.names]
        change = np.asarray(parameters.values(x) - parameters.start_values)[:, free & is_anisotropy]
        cost, size = cost.reshape(-1, count), (change**2).sum(1).reshape(-1, count)
        rivals = ~decisive(cost.min(0), cost)
        mild = size <= 3 * np.where(rivals, size, np.inf).min(0)
        return np.where(rivals & mild, cost, np.inf).argmin(0)

    def _require_picks(self) -> None:
        for index in self.unbuilt:
            if not self.picks or index not in self.picks.layers:
                raise InputError(
                    f"layer{index + 1}.bottom is left out, and no time from reflector {index + 1} "
                    "is there to build it; write it in the model"
                )

    def _seeds(self, x: np.ndarray, layers: range) -> np.ndarray:
        """Variants of each x, one block of rows after another."""
        parameters, seeds = self.fitter.system.parameters, []
        options = [self._nudges(index) for index in layers]
        for turn in range(max(map(len, options))):
            change = dict(itertools.chain(*(one[turn % len(one)].items() for one in options)))
            shift = np.array([change.get(name, 0.0) for name in parameters.names])
            seeds.append(parameters.coordinates(parameters.values(x) + shift))
        return np.concatenate(seeds)

    def _nudges(self, index: int) -> Changes:
        """Changes to a medium that break its shear waves' tie and try its axes all round."""
        parameters, layer = self.fitter.system.parameters, f"layer{index + 1}"
        named = by_name(parameters.layout.names, parameters.numbers)
        numbers = {key(name): value for name, value in named.items() if owner(name) == layer}
        free = [key(name) for name in parameters.names if owner(name) == layer]
        kind = kind_of(parameters.layout.unflatten(parameters.numbers).layers[index].medium)
        changes = (self.split_shear and kind.split_shear and kind.split_shear(numbers, free)) or [
            {}
        ]
        if "x1_azimuth" in free:
            changes = [changes[0] | {"x1_azimuth": turn} for turn in (0.0, 45.0, 90.0, 135.0)]
        return [{f"{layer}.{name}": step for name, step in one.items()} for one in changes]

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
    for one in setup.datasets:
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
        split,
        find_bottom_picks(model, setup.datasets) if layers else None,
        () if fitter.system.rebuilt else setup.resolved.unbuilt,
    )
