"""P-P reflections through homogeneous layers by Fermat's principle, in NumPy alone.

It moves the points at which a path crosses the interfaces, where the engine shoots rays.
"""

from itertools import compress, product

import numpy as np
from random_models import depth_functions, reflection_excursion

import jaxmoveout as jm

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
STARTS, STEPS, STEP = 24, 60, 1e-4


def least_times(model, source, receiver):
    """Times and paths of the rays that keep to their layers, whichever of those they cross."""
    upper = range(len(model.layers) - 1)
    ways = [
        [*compress(upper, crossed), len(upper)] for crossed in product([1, 0], repeat=len(upper))
    ]
    found = [_minima(model, source, receiver, *both) for both in product(ways, ways)]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _minima(model, source, receiver, down, up):
    """From many starts, for paths through the layers ``down`` and ``up``, which count from 0."""
    depths, count = depth_functions(model), len(model.layers)
    order = [0, *(n + 1 for n in down), *(n + 1 for n in up[-2::-1]), 0]
    voigt = np.array([jm.stiffness(layer.medium) for layer in model.layers])
    rocks = voigt[:, VOIGT[:, :, None, None], VOIGT][down + up[::-1]]
    crossed, rng = [depths[n] for n in order], np.random.default_rng(0)
    scatter = rng.normal(0, 0.5 * count, (STARTS, 1, 2)) + rng.normal(
        0, 0.4, (STARTS, len(order), 2)
    )
    xy = np.linspace(source, receiver, len(order)) + scatter * np.c_[order] / count
    now, damping = _time(xy, crossed, rocks), np.full(STARTS, 0.1)
    for _ in range(STEPS):
        time, gradient, hessian, _ = now
        values, vectors = np.linalg.eigh(hessian)
        step = np.einsum(
            "sij,sj,skj,sk->si", vectors, 1 / (abs(values) + damping[:, None]), vectors, gradient
        )
        trial = xy - np.pad(step.reshape(STARTS, -1, 2), [(0, 0), (1, 1), (0, 0)])
        new = _time(trial, crossed, rocks)
        better = new[0] <= time + 1e-13
        for old, one in zip((xy, *now), (trial, *new), strict=True):
            old[better] = one[better]
        damping = np.where(better, damping / 4, damping * 6)
        if abs(now[1]).max() < 1e-7:
            break
    time, gradient, _, path = now
    # A layer that is left out is a leg of no length.
    descent, ascent = (np.searchsorted(one, np.arange(count + 1)) for one in (down, up))
    path = path[:, np.r_[descent, len(order) - 1 - ascent[-2::-1]]]
    rays = (abs(gradient).max(1) < 1e-6) & (reflection_excursion(depths, path) < 1e-9)
    return time[rays], path[rays]


def _time(xy, crossed, rocks):
    """With its gradient and Hessian over the inner points, and the path."""
    x, y = xy.T[..., None] + STEP * (np.indices((3, 3)).reshape(2, 1, 1, 9) - 1)
    z = np.array([depth(*at) for depth, *at in zip(crossed, x, y, strict=True)]).swapaxes(0, 1)
    slope = np.stack([z[..., 7] - z[..., 1], z[..., 5] - z[..., 3]], -1) / (2 * STEP)
    twist = (z[..., 8] - z[..., 6] - z[..., 2] + z[..., 0]) / 4
    bend = [
        z[..., 7] + z[..., 1] - 2 * z[..., 4],
        twist,
        twist,
        z[..., 5] + z[..., 3] - 2 * z[..., 4],
    ]
    bend = np.stack(bend, -1).reshape(*slope.shape, 2) / STEP**2
    path = np.concatenate([xy, z[..., 4:5]], -1)
    times, slowness, stiff = _legs(np.diff(path, axis=1), rocks)
    tangents = np.concatenate([np.broadcast_to(np.eye(2), bend.shape), slope[..., None]], -1)
    jump, inner = -np.diff(slowness, axis=1), tangents[:, 1:-1]
    size = inner.shape[1]
    hessian = np.zeros((len(xy), size, 2, size, 2))
    for n in range(size):
        own = inner[:, n] @ (stiff[:, n] + stiff[:, n + 1]) @ inner[:, n].mT
        hessian[:, n, :, n] = own + jump[:, n, 2, None, None] * bend[:, n + 1]
        if n:
            hessian[:, n, :, n - 1] = -inner[:, n] @ stiff[:, n] @ inner[:, n - 1].mT
            hessian[:, n - 1, :, n] = hessian[:, n, :, n - 1].mT
    gradient = (inner @ jump[..., None]).reshape(len(xy), -1)
    return times.sum(1), gradient, hessian.reshape(len(xy), 2 * size, -1), path


def _legs(d, rocks):
    """Each leg d's time, slowness and its derivative, from ∇λ(q)/2 = d with q = time·slowness."""
    q = d / rocks[:, 2, 2, 2, 2][:, None]
    for _ in range(4):
        half = (q[..., None, :] @ rocks.reshape(-1, 27, 3).mT).reshape(*q.shape, 3, 3)
        values, u = np.linalg.eigh((half * q[..., None, :, None]).sum(-2))
        motion = u[..., 2]
        both = half + half.swapaxes(-1, -3)
        coupling = (both * motion[..., None, None, :]).sum(-1).mT @ u
        gaps = values[..., 2:] - values[..., :2]
        mixed = coupling[..., :2] / gaps[..., None, :] @ coupling[..., :2].mT
        inverse = np.linalg.inv(np.einsum("nijkl,sni,snk->snjl", rocks, motion, motion) + mixed)
        q = (inverse @ d[..., None])[..., 0]
    time = np.sqrt((q * d).sum(-1))
    p = q / time[..., None]
    return time, p, (inverse - p[..., None] * p[..., None, :]) / time[..., None, None]
