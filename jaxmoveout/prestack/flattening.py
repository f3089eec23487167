"""Gathers with a fitted model's own moveout removed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.earth.model import Model
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.prestack.recording import rays_of
from jaxmoveout.prestack.stepping import Stepper


class Flattened(NamedTuple):
    gather: Gather
    t0: np.ndarray  # (reflectors,): where each should lie flat
    measured: np.ndarray  # (reflectors, traces): where its measured times land; NaN if none


def flatten(
    result: Result,
    gather: Gather,
    geometry: tuple[np.ndarray, np.ndarray],
    up: str,
    period: float,
) -> Flattened:
    """``geometry`` holds the traces' midpoints and offset vectors.

    Within a period of each reflection a trace is only shifted, so its wavelet is not stretched.
    """
    if result.times is None or not isinstance(result.model, Model):
        raise InputError("only the result of invert_gathers can flatten gathers")
    setup, (midpoint, offset) = setup_of(result.problem), geometry
    reflector = 1 + np.arange(len(result.model.layers))[:, None]
    midpoint, offset = np.vstack([midpoint.mean(0), midpoint]), np.vstack([[0, 0], offset])
    rays = rays_of(midpoint, offset, reflector, up)
    stepper = Stepper(setup, setup.system.long_job)
    times = stepper.predicted(result.x, rays).reshape(len(reflector), -1)
    t0, times = times[:, 0], times[:, 1:]
    data = np.zeros_like(gather.data)
    for row, trace, own in zip(data, gather.data, times.T, strict=True):
        if (traced := np.isfinite(own + t0)).any():
            half = min(1.2 * period, np.diff(t0[traced]).min(initial=np.inf) / 3)
            knots = np.sort(np.r_[t0[traced] - half, t0[traced] + half])
            moved = gather.times + np.interp(gather.times, knots, (own - t0)[traced].repeat(2))
            onward = np.gradient(moved) > 0.25 * gather.dt
            row[:] = onward * np.interp(moved, gather.times, trace, 0, 0)

    known = dict(zip(_keys(result.times), result.times["time"], strict=True))
    measured = [known.get(ray, np.nan) for ray in _keys(rays)]
    late = np.reshape(measured, (len(reflector), -1))[:, 1:] - times
    return Flattened(replace(gather, data=data), t0, t0[:, None] + late)


def _keys(times: Table) -> Iterator[tuple]:
    return zip(*(times[name] for name in ("sx", "sy", "rx", "ry", "reflector", "up")), strict=True)
