"""The noise model of a problem, from the errors that its tables and its user state."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.correlations import split_covariance
from jaxmoveout.base.errors import InputError
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.picks import PICKS
from jaxmoveout.solver.noise import Correlations, NoiseModel, SharedErrors


def noise_model(
    datasets: list[Dataset],
    noise: Noise,
    prior_sigma: np.ndarray,
    covariance: ArrayLike | None = None,
    rebuilds: bool = False,
) -> NoiseModel:
    """The rebuilt objective does not fit τ0 and p as data, so it takes picks as uncorrelated."""
    firsts = np.cumsum([0, *(one.observed.size for one in datasets)])
    used = np.isfinite(np.concatenate([*(one.observed.ravel() for one in datasets), prior_sigma]))
    if covariance is None:
        sigmas = [one.sigma(noise) for one in datasets]
        blocks = [
            (first + places, matrices)
            for one, sigma, first in zip(datasets, sigmas, firsts, strict=False)
            for places, matrices in one.correlations(sigma)
            if not (rebuilds and one.kind is PICKS)
        ]
    elif rebuilds:
        raise InputError("a covariance matrix needs the joint objective")
    else:
        measured, sigma, matrix = split_covariance(covariance, used[: firsts[-1]])
        sigmas, blocks = [sigma], [(measured[None], matrix[None])]
    unmodelled = [
        np.pad(one.patterns(noise), [(0, 0), (first, len(used) - first - one.observed.size)])
        for one, first in zip(datasets, firsts, strict=False)
    ]
    return NoiseModel(
        np.where(used, np.concatenate([*map(np.ravel, sigmas), prior_sigma]), 1),
        used,
        tuple(Correlations.of(*block, used[None]) for block in blocks),
        _shared_errors(datasets, firsts, len(used), one_group=covariance is not None),
        np.concatenate(unmodelled),
    )


def _shared_errors(
    datasets: list[Dataset], firsts: np.ndarray, size: int, one_group: bool
) -> SharedErrors | None:
    """Each event is a group. A full covariance ties events together, and leaves ``one_group``."""
    patterns, group = np.zeros((size, 0)), np.full(size, -1)
    for one, first in zip(datasets, firsts, strict=False):
        shared = one.kind.shared if one.kind and one.columns[0] == one.kind.names()[0] else None
        if shared and (found := shared(one.table)):
            sizes, places = found
            patterns = np.pad(patterns, [(0, 0), (0, max(sizes.shape[1] - patterns.shape[1], 0))])
            patterns[first : first + len(sizes), : sizes.shape[1]] = sizes
            events = group.max() + 1 + np.unique(places[:, 0], return_inverse=True)[1]
            group[first : first + one.observed.size] = np.tile(events, len(one.columns))
    if patterns.size and one_group:
        patterns = np.hstack([patterns * (group == k)[:, None] for k in range(group.max() + 1)])
        group = np.where(np.arange(size) < firsts[-1], 0, -1)
    return SharedErrors.of(patterns, group) if patterns.size else None
