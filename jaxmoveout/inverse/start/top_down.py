"""Layer stripping: from a poor start to one from which the joint fit converges."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.labelling import decisive, relabel_fast_shear
from jaxmoveout.inverse.lanes import Solver
from jaxmoveout.inverse.start.bottoms import BottomPicks, guessed_bottoms
from jaxmoveout.inverse.system import System
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.parameters.naming import by_name, is_stiffness_constant, key, owner
from jaxmoveout.solver.marquardt import Outcome

SHEAR_SPLIT = 0.05  # in γ: enough to tell two coinciding shear waves apart
SLOWDOWNS, SLOWDOWN = 6, 0.8
STAGE_STEPS = 60


class TopDown(NamedTuple):
    solver: Solver
    model: Any
    bottom_picks: BottomPicks | None
    unbuilt: Sequence[int]

    def built(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """x (fits, free) with the missing bottoms guessed from the top down."""
        self._require_bottom_picks()
        for index in self.unbuilt:
            x = self._with_bottom(x, observed, index)
        return x

    def fitted(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Each layer fitted in turn to its own events, from several seeds, under those above."""
        self._require_bottom_picks()
        system, objective = self.solver.system, self.solver.objective
        depth, layer_of = _deepest_layer(system, len(self.model.layers)), self._layer_of()
        done = 0
        for layer in np.unique(depth[(objective.weight > 0) & (depth > 0) & np.isfinite(depth)]):
            layer, free = int(layer), (layer_of > done) & (layer_of <= layer)
            weight = objective.weight * ((depth == layer) | (depth == 0))
            stage = replace(
                objective,
                weight=weight,
                free=free,
                max_steps=np.minimum(objective.max_steps, STAGE_STEPS),
            )
            seeds = self._seeds(x, range(done + 1, layer + 1))
            tiled = np.tile(observed, (len(seeds) // len(x), 1))
            if self.bottom_picks and layer - 1 in self.bottom_picks.layers and not system.rebuilds:
                seeds = self._with_bottom(seeds, tiled, layer - 1)
            fits = self.solver._replace(objective=stage).fit(seeds, tiled)
            cost = np.where(fits.outcome == Outcome.MISSING_RAYS, np.inf, fits.cost)
            best = self._best(np.nan_to_num(cost, nan=np.inf), fits.x, free, len(x))
            x = fits.x[best * len(x) + np.arange(len(x))]
            x, done = relabel_fast_shear(system.parameters, x, f"layer{layer}"), layer
        return x

    def _best(self, cost: np.ndarray, x: np.ndarray, free: np.ndarray, count: int) -> np.ndarray:
        """Which seed wins for each fit: of those that the data cannot tell apart, the mildest.

        With S1 and S2 exchanged, an extreme medium can fit noisy picks as well as the true one.
        """
        parameters = self.solver.system.parameters
        is_ratio = [key(n).rstrip("123") in ("epsilon", "delta", "gamma") for n in parameters.names]
        change = (parameters.values(x) - parameters.start_values)[:, free & is_ratio]
        cost, size = cost.reshape(-1, count), (change**2).sum(1).reshape(-1, count)
        rivals = ~decisive(cost.min(0), cost)
        mild = size <= 3 * np.where(rivals, size, np.inf).min(0)
        return np.where(rivals & mild, cost, np.inf).argmin(0)

    def _require_bottom_picks(self) -> None:
        for index in self.unbuilt:
            if not self.bottom_picks or index not in self.bottom_picks.layers:
                raise InputError(
                    f"layer{index + 1}.bottom is left out, and no time from reflector {index + 1} "
                    "is there to build it; write it in the model"
                )

    def _layer_of(self) -> np.ndarray:
        """For each free parameter; zero for those of blocks and named interfaces."""
        numbers = {f"layer{n}": n for n in range(1, len(self.model.layers) + 1)}
        return np.array(
            [numbers.get(owner(name), 0) for name in self.solver.system.parameters.names]
        )

    def _seeds(self, x: np.ndarray, layers: range) -> np.ndarray:
        """Variants of each x, one block of rows after another."""
        system = self.solver.system
        parameters, names = system.parameters, system.parameters.names
        numbers = by_name(parameters.layout.names, parameters.numbers)
        options = [_nudges(f"layer{n}", numbers, names, _has_split_shear(system)) for n in layers]
        seeds = []
        for turn in range(max(map(len, options))):
            change = dict(itertools.chain(*(own[turn % len(own)].items() for own in options)))
            shift = np.array([change.get(name, 0.0) for name in names])
            seeds.append(parameters.coordinates(parameters.values(x) + shift))
        return np.concatenate(seeds)

    def _with_bottom(self, x: np.ndarray, observed: np.ndarray, index: int) -> np.ndarray:
        """A layer too fast for its slopes has no rays, so it is slowed until it has."""
        names, prefix = self.solver.system.parameters.names, f"layer{index + 1}."
        bottom = np.array([name.startswith(f"{prefix}bottom.") for name in names])
        power = [(key(n) in ("vp0", "vs0")) + 2 * is_stiffness_constant(n) for n in names]
        slowdown = SLOWDOWN ** (np.array(power) * [name.startswith(prefix) for name in names])
        x, trial, waiting = x.copy(), x.copy(), np.arange(len(x) if bottom.any() else 0)
        for _ in range(SLOWDOWNS):
            if not waiting.size:
                break
            guess = np.where(bottom, self._guess(trial[waiting], observed[waiting]), trial[waiting])
            found = np.isfinite(guess).all(1)
            x[waiting[found]] = guess[found]
            trial, waiting = trial * slowdown, waiting[~found]
        return x

    def _guess(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        lanes, parameters = self.solver.lanes, self.solver.system.parameters
        blocks = np.resize(np.arange(len(x)), (-(-len(x) // lanes), lanes))
        guesses = [
            guessed_bottoms(parameters, self.bottom_picks, x[b], observed[b]) for b in blocks
        ]
        return np.concatenate(guesses)[: len(x)]


def has_layers(model: Any) -> bool:
    return isinstance(model, Model) and bool(model.layers)


def _rays(system: System) -> list[Any]:
    return [getattr(term, "rays", term) for term in system.terms]


def _has_split_shear(system: System) -> bool:
    modes = [mode for term in _rays(system) for mode in getattr(term, "modes", ())]
    return any(np.isin(mode, (S1, S2)).any() for mode in modes)


def _deepest_layer(system: System, layers: int) -> np.ndarray:
    """For each datum: zero for priors, and infinite for those left to the joint fit."""
    depths = []
    for term, size in zip(_rays(system), system.sizes, strict=True):
        if not hasattr(term, "route"):
            depths.append(np.full(size, np.inf))
            continue
        deepest = np.maximum(term.route.medium.max(0) + 1, term.route.interface.max(0))
        depths.append(np.tile(np.where(deepest > layers, np.inf, deepest), len(term.columns)))
    return np.concatenate([*depths, np.zeros(len(system.priors))])


def _nudges(
    layer: str, numbers: dict[str, float], free: Sequence[str], split: bool
) -> list[dict[str, float]]:
    """Changes to a medium that break its shear waves' tie and try its axes all round."""
    gamma, gamma1, gamma2, azimuth, c44, c55 = (
        f"{layer}.{name}" for name in ("gamma", "gamma1", "gamma2", "x1_azimuth", "c44", "c55")
    )
    base = {}
    if c44 in numbers and numbers[c44] == numbers[c55]:
        base = {c44: 2 * SHEAR_SPLIT * numbers[c44]}
    elif numbers.get(gamma1, 0) == numbers.get(gamma2, 0):
        base = {gamma1: SHEAR_SPLIT, gamma2: -SHEAR_SPLIT}
    if split and gamma in free and not numbers[gamma]:
        return [{gamma: SHEAR_SPLIT}, {gamma: -SHEAR_SPLIT}]
    if azimuth not in free:
        return [base, {name: -change for name, change in base.items()}] if split else [{}]
    return [(base if split else {}) | {azimuth: turn} for turn in (0.0, 45.0, 90.0, 135.0)]
