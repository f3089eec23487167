"""Variants of a start, so that one of them lies near the answer."""

import itertools

import numpy as np

from jaxmoveout.media.medium import Changes
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import EPSILON
from jaxmoveout.parameters.naming import by_name, key, owner, role_of
from jaxmoveout.parameters.vector import Parameters

# A shear wave's W passes through infinity as ε − δ falls, so no fit can get to the far side.
EPSILON_STEPS = (0.0, 0.0), (-0.2, 0.1), (0.1, -0.2), (-0.2, -0.2), (0.2, 0.2)


def seeds_of(
    parameters: Parameters, x: np.ndarray, layers: range, split_shear: bool, wide: bool = False
) -> np.ndarray:
    """Variants of each x (fits, free) in some layers, one block of rows after another."""
    options, seeds = [_nudges(parameters, index, split_shear, wide) for index in layers], []
    for turn in range(max(map(len, options))):
        change = dict(itertools.chain(*(one[turn % len(one)].items() for one in options)))
        shift = np.array([change.get(name, 0.0) for name in parameters.names])
        seeds.append(parameters.coordinates(parameters.values(x) + shift))
    return np.concatenate(seeds)


def _nudges(parameters: Parameters, index: int, split_shear: bool, wide: bool) -> Changes:
    """Changes to a medium that break its shear waves' tie and try its axes all round."""
    layer, named = f"layer{index + 1}", by_name(parameters.layout.names, parameters.numbers)
    numbers = {key(name): value for name, value in named.items() if owner(name) == layer}
    free = [key(name) for name in parameters.names if owner(name) == layer]
    kind = kind_of(parameters.layout.unflatten(parameters.numbers).layers[index].medium)
    changes = (kind.split_shear(numbers, free) if split_shear and kind.split_shear else []) or [{}]
    if "x1_azimuth" in free:
        changes = [changes[0] | {"x1_azimuth": turn} for turn in (0.0, 45.0, 90.0, 135.0)]
    if wide:
        epsilons = [name for name in free if role_of(f"{layer}.{name}") is EPSILON]
        steps = dict.fromkeys(tuple(zip(epsilons, pair, strict=False)) for pair in EPSILON_STEPS)
        changes = [change | dict(step) for change in changes for step in steps]
    return [{f"{layer}.{name}": step for name, step in one.items()} for one in changes]
