"""Changes that lead from a minimum to where another may lie."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.labelling import exchangeable, exchanged, numbers_of, with_other_shear
from jaxmoveout.parameters.vector import Parameters

CROSS_DIPS = -30.0, 30.0  # degrees
WEAK_SPLITTING = 0.05  # in γ1 − γ2


def all_moves(parameters: Parameters, pool: Pool, media: Sequence[str]) -> list[Pool]:
    kinds = relabelled, with_shear_exchanged, with_all_shear_exchanged, turned
    return [starts for move in kinds for starts in move(parameters, pool, media)]


def relabelled(parameters: Parameters, pool: Pool, media: Sequence[str]) -> list[Pool]:
    """With δ3 held, the other labelling is another rock to rays that cross it obliquely."""
    values = np.asarray(parameters.values(pool.x))
    names = [name for name in media if name in exchangeable(parameters)]
    return [_moved(parameters, pool, exchanged(parameters, values, name)) for name in names]


def with_shear_exchanged(parameters: Parameters, pool: Pool, media: Sequence[str]) -> list[Pool]:
    """Picks do not say how S1 and S2 are polarized, and both ways can fit them."""
    values, moves = np.asarray(parameters.values(pool.x)), []
    for name in media:
        if not np.array_equal(other := with_other_shear(parameters, values, name), values):
            moves.append(_moved(parameters, pool, other))
            moves += relabelled(parameters, moves[-1], [name])
    return moves


def with_all_shear_exchanged(
    parameters: Parameters, pool: Pool, media: Sequence[str]
) -> list[Pool]:
    """Deeper events cross the layers above, so a wrong choice in one is often repeated in all."""
    values, moves = np.asarray(parameters.values(pool.x)), []
    for count, name in enumerate(media):
        values = with_other_shear(parameters, values, name)
        moves += [_moved(parameters, pool, values)] * (count > 0)
    return moves


def turned(parameters: Parameters, pool: Pool, media: Sequence[str]) -> list[Pool]:
    """Where shear waves hardly split, the axes can settle in several directions."""
    values, moves = np.asarray(parameters.values(pool.x)), []
    for name in [name for name in media if name in exchangeable(parameters)]:
        numbers = numbers_of(parameters, values, name)
        weak = np.abs(numbers["gamma1"] - numbers["gamma2"]) < WEAK_SPLITTING
        axis = np.array(parameters.names) == f"{name}.x1_azimuth"
        moves += [part(_moved(parameters, pool, values + by * axis), weak) for by in (-45, 45, 90)]
    return moves


def tipped(parameters: Parameters, pool: Pool, line: float | None) -> list[Pool]:
    """Reflections along a line of this azimuth do not show the dip across it, and a well beside
    the line leaves two. So each plane is tipped across it, either way.
    """
    moves = []
    for dip, azimuth in parameters.polar if line is not None else ():
        heading, shift = np.radians(line or 0.0), np.zeros(len(parameters.names))
        shift[[dip, azimuth]] = -np.sin(heading), np.cos(heading)
        shift /= parameters.scale
        moves += [Pool.untried(pool.row, pool.x + by * shift) for by in CROSS_DIPS]
    return moves


def _moved(parameters: Parameters, pool: Pool, values: np.ndarray) -> Pool:
    return Pool.untried(pool.row, np.asarray(parameters.coordinates(values)))
