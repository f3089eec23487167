"""Starts for the search: variants of the user's, and moves from one minimum towards another.

A start is a vector x of the free parameters, each divided by its natural scale, such as 0.1 in ε.
To relabel an orthorhombic medium is to describe it with x1 and x2 exchanged. S1 and S2 are the fast
and the slow shear wave.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.media.medium import Changes
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import EPSILON
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.labelling import exchangeable, exchanged, numbers_of, with_other_shear
from jaxmoveout.parameters.naming import by_name, key, owner, role_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.feasibility import UNCONSTRAINED_STD
from jaxmoveout.search.candidates import Candidates

# A free kz of zero starts from this. Reflections from under a level layer are the same for kz and
# −kz, and most rock grows faster with depth.
STARTING_KZ = 0.2  # 1/s
PROBE_LENGTHS = 1.0, 5.0  # the shortest and the longest, in natural scales
# Changes of a medium's one or two ε for a wide search. A shear wave's W passes through infinity as
# ε − δ falls, so no fit can get to the far side by itself.
EPSILON_STEPS = (0.0, 0.0), (-0.2, 0.1), (0.1, -0.2), (-0.2, -0.2), (0.2, 0.2)


def seeds_of(
    parameters: Parameters, x: np.ndarray, layers: range, split_shear: bool, wide: bool = False
) -> np.ndarray:
    """Starts (variants · fits, free): each x (fits, free) with the media of some layers perturbed.

    ``layers`` holds their indices, from 0. All fits of the first variant come first. The variants
    turn a free x1 axis, and give a free kz of zero a value. ``split_shear`` gives S1 and S2
    different velocities, and ``wide`` adds variants with other ε.
    """
    options, seeds = [_perturbations(parameters, index, split_shear, wide) for index in layers], []
    for variant in range(max(map(len, options))):
        change = dict(
            itertools.chain(*(changes[variant % len(changes)].items() for changes in options))
        )
        shift = np.array([change.get(name, 0.0) for name in parameters.names])
        seeds.append(parameters.coordinates(parameters.values(x) + shift))
    return np.concatenate(seeds)


def _perturbations(parameters: Parameters, index: int, split_shear: bool, wide: bool) -> Changes:
    """The changes to try in the medium of layer ``index``, each as amounts to add by name.

    With ``split_shear`` they give S1 and S2 different velocities. They also turn a free x1 axis in
    steps of 45°, give a free kz of zero a value, and if ``wide`` step through `EPSILON_STEPS`.
    """
    layer, named = f"layer{index + 1}", by_name(parameters.layout.names, parameters.numbers)
    numbers = {key(name): value for name, value in named.items() if owner(name) == layer}
    free = [key(name) for name in parameters.names if owner(name) == layer]
    kind = kind_of(parameters.layout.unflatten(parameters.numbers).layers[index].medium)
    changes = (kind.split_shear(numbers, free) if split_shear and kind.split_shear else []) or [{}]
    if "x1_azimuth" in free:
        changes = [changes[0] | {"x1_azimuth": turn} for turn in (0.0, 45.0, 90.0, 135.0)]
    if "kz" in free and not numbers["kz"]:
        changes = [change | {"kz": STARTING_KZ} for change in changes]
    if wide:
        epsilons = [name for name in free if role_of(f"{layer}.{name}") is EPSILON]
        steps = dict.fromkeys(tuple(zip(epsilons, pair, strict=False)) for pair in EPSILON_STEPS)
        changes = [change | dict(step) for change in changes for step in steps]
    return [{f"{layer}.{name}": step for name, step in amounts.items()} for amounts in changes]


class Moves(NamedTuple):
    """Starts that differ from some fits in the axes or the shear waves of these ``media``.

    Attributes:
        turns: The turns of the x1 axis to try, in degrees, where γ1 and γ2 differ by under
            ``weak_splitting``.
        cross_dips: The dips to try across a line, in degrees.
    """

    parameters: Parameters
    media: Sequence[str] = ()
    turns: tuple[float, ...] = (-45.0, 45.0, 90.0)
    weak_splitting: float = 0.05
    cross_dips: tuple[float, ...] = (-30.0, 30.0)

    def neighbours(self, fits: Candidates) -> list[Candidates]:
        """All starts one move from the fits: with a medium relabelled, with its S1 and S2
        exchanged, or with its axes turned where shear waves hardly split.

        S1 and S2 are also exchanged in all media down to each. Deeper events cross the layers
        above, so a wrong choice of polarizations in one is often repeated in all.
        """
        parameters, values = self.parameters, np.asarray(self.parameters.values(fits.x))
        moves = self.relabelled(fits) + self.with_shear_exchanged(fits)
        down_to = values
        for count, name in enumerate(self.media):
            down_to = with_other_shear(parameters, down_to, name)
            moves += [self.to(fits, down_to)] * (count > 0)
        for name in [name for name in self.media if name in exchangeable(parameters)]:
            numbers = numbers_of(parameters, values, name)
            weak = np.abs(numbers["gamma1"] - numbers["gamma2"]) < self.weak_splitting
            axis = np.array(parameters.names) == f"{name}.x1_azimuth"
            moves += [part(self.to(fits, values + turn * axis), weak) for turn in self.turns]
        return moves

    def relabelled(self, fits: Candidates) -> list[Candidates]:
        """For each medium that can be relabelled, the fits with its x1 and x2 axes exchanged.

        With δ3 held, the other labelling is another rock to rays that cross it obliquely.
        """
        values = np.asarray(self.parameters.values(fits.x))
        names = [name for name in self.media if name in exchangeable(self.parameters)]
        return [self.to(fits, exchanged(self.parameters, values, name)) for name in names]

    def with_shear_exchanged(self, fits: Candidates) -> list[Candidates]:
        """For each medium, the fits with the polarizations of S1 and S2 exchanged, in both
        labellings.

        Picks do not say how S1 and S2 are polarized, and both ways can fit them.
        """
        values, moves = np.asarray(self.parameters.values(fits.x)), []
        for name in self.media:
            if not np.array_equal(other := with_other_shear(self.parameters, values, name), values):
                moves.append(self.to(fits, other))
                moves += self._replace(media=[name]).relabelled(moves[-1])
        return moves

    def with_cross_dips(self, fits: Candidates, line: float) -> list[Candidates]:
        """For each free pair of a dip and its azimuth, the fits with each of ``cross_dips`` added
        at right angles to a survey line, whose azimuth in degrees is ``line``.

        Reflections along a line do not show the dip across it, and a well beside the line leaves
        two dips possible.
        """
        moves, scale = [], self.parameters.scale
        for pair in self.parameters.polar:
            shift = np.zeros(len(scale))
            shift[list(pair)] = -np.sin(np.radians(line)), np.cos(np.radians(line))
            moves += [fits.x + dip * shift / scale for dip in self.cross_dips]
        return [Candidates.untried(fits.row, x) for x in moves]

    def to(self, fits: Candidates, values: np.ndarray) -> Candidates:
        """Untried starts for the rows of ``fits``, at free ``values`` in their own units."""
        return Candidates.untried(fits.row, np.asarray(self.parameters.coordinates(values)))


def probes(fits: Candidates, normal: np.ndarray, count: int = 3, sigmas: float = 3.0) -> Candidates:
    """Starts ``sigmas`` standard deviations to either side of each fit, along up to ``count`` of
    its least constrained directions.

    The directions are eigenvectors of ``normal`` (fits, free, free), the whitened JᵀJ, and an
    eigenvalue is 1/σ². No step is longer than the longest of `PROBE_LENGTHS`. Directions that the
    data hold tightly, or not at all, are skipped, since no other minimum lies along them.
    """
    squares, vectors = np.linalg.eigh(normal)
    sigma = 1 / np.sqrt(np.maximum(squares, 1e-300))
    weak = (sigma < UNCONSTRAINED_STD) & (sigmas * sigma > PROBE_LENGTHS[0])
    fit, direction = np.nonzero(weak & (np.cumsum(weak, 1) <= count))
    length = np.minimum(sigmas * sigma[fit, direction], PROBE_LENGTHS[1])
    step, x = vectors[fit, :, direction] * length[:, None], fits.x[fit]
    return Candidates.untried(np.tile(fits.row[fit], 2), np.vstack([x + step, x - step]))


def draws(fits: Candidates, normal: np.ndarray, count: int = 10, sigmas: float = 2.0) -> Candidates:
    """``count`` random starts around each fit, in opposite pairs, with ``sigmas`` times its
    linearized errors. Near a shear singularity, many minima lie close together.

    The covariance is the inverse of ``normal`` (fits, free, free), the whitened JᵀJ, with no
    standard deviation above one natural scale. Every fit takes the same random numbers.
    """
    squares, vectors = np.linalg.eigh(normal)
    root = (vectors / np.sqrt(np.maximum(squares, 1))[:, None]) @ vectors.swapaxes(1, 2)
    numbers = np.random.default_rng(0).standard_normal((fits.x.shape[1], count // 2))
    x = fits.x[:, None] + (sigmas * root @ np.hstack([numbers, -numbers])).swapaxes(1, 2)
    return Candidates.untried(fits.row.repeat(count), x.reshape(-1, fits.x.shape[1]))
