"""Gathers of one size, so that all tests share the scan's compiled programs."""

import numpy as np

import jaxmoveout as jm

TIMES = 0.002 * np.arange(900)
ANGLES = np.radians(np.repeat(np.arange(0, 180, 22.5), 12))
DISTANCES = np.tile(np.linspace(0.25, 3, 12), 8) + np.repeat(np.linspace(-0.2, 0, 8), 12)
AREA = DISTANCES[:, None] * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def gather(*arrivals, offset=AREA, noise=0.0, seed=0, heights=1.0, hertz=30, **place):
    phase = (np.pi * hertz * (TIMES - np.reshape(arrivals, (-1, len(offset), 1)))) ** 2
    scatter = np.random.default_rng(seed).normal(0, noise, (len(offset), len(TIMES)))
    wavelets = np.reshape(heights, (-1, 1, 1)) * (1 - 2 * phase) * np.exp(-phase)
    return jm.Gather(wavelets.sum(0) + scatter, offset, 0.002, **place)


def hyperbola(t0, velocity):
    return np.hypot(t0, DISTANCES / velocity)


def scan(*arguments, **options):
    return jm.scan(*arguments, progress=False, **options)
