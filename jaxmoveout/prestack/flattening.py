"""Gathers with a model's own moveout removed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.data.unlinked_times import EVENT, PLANE
from jaxmoveout.earth.model import Model, all_interfaces
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.surfaces import broadcast_interface
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.prestack.recording import rays_of
from jaxmoveout.prestack.refitting import Refitter
from jaxmoveout.prestack.smooth import planes_of, rays_to

# A mute in t/t0: unlinked events are shown as far as they are timed, and a little beyond.
UNLINKED_MUTE = 1.6


class Flattened(NamedTuple):
    """A gather with a model's moveout removed, and the times of its events after that."""

    gather: Gather
    t0: np.ndarray  # (events,): where each should lie flat
    measured: np.ndarray  # (events, traces): where its measured times land; NaN if none


def flatten(
    result: Result,
    gather: Gather,
    geometry: tuple[np.ndarray, np.ndarray],
    up: str,
    period: float,
    by_start: bool = False,
) -> Flattened:
    """Remove from a gather the moveout of the fitted model, or of the start if ``by_start``.

    ``geometry`` holds the traces' midpoints and offset vectors, and ``up`` is the upgoing mode.
    Within a ``period`` of each reflection a trace is only shifted, so its wavelet is not stretched.
    Beside the corrected gather, the result holds each reflection's t0, and where the measured times
    fall after the correction.
    """
    if result.times is None or not isinstance(result.model, Model):
        raise InputError("only the result of invert_gathers can flatten gathers")
    setup = setup_of(result.problem)
    midpoint, offset = geometry
    x = np.asarray(setup.parameters.start) if by_start else result.x
    if by_start:  # a bottom that the start leaves out stays as it was fitted
        unbuilt = tuple(f"layer{index + 1}.bottom" for index in setup.resolved.unbuilt)
        x = np.where([name.startswith(unbuilt) for name in setup.parameters.names], result.x, x)
    # A zero-offset trace comes first, to give each reflection's t0.
    midpoint, offset = np.vstack([midpoint.mean(0), midpoint]), np.vstack([[0, 0], offset])
    if is_unlinked := EVENT in result.times:
        rays = _unlinked_rays(setup.parameters.model(x), result.times, midpoint, offset, period)
    else:
        rays = rays_of(midpoint, offset, 1 + np.arange(len(result.model.layers))[:, None], up)
    times = Refitter(setup, setup.system.long_job).predicted(x, rays).reshape(-1, len(offset))
    order = np.argsort(times[:, 0])
    t0, times = times[order, 0], times[order, 1:]
    if is_unlinked:
        times = np.where(times < UNLINKED_MUTE * t0[:, None], times, np.nan)
    read_at = np.full(gather.data.shape, np.nan)
    for row, trace_times in zip(read_at, times.T, strict=True):
        if (traced := np.isfinite(trace_times + t0)).any():
            half = min(1.2 * period, np.diff(t0[traced]).min(initial=np.inf) / 3)
            knots = np.sort(np.r_[t0[traced] - half, t0[traced] + half])
            shifts = (trace_times - t0)[traced].repeat(2)
            row[:] = gather.times + np.interp(gather.times, knots, shifts)
            row[(gather.times < knots[0] - period) & is_unlinked] = np.nan
    data = Traces.of(gather).at(read_at) * (np.gradient(read_at, axis=1) > 0.25 * gather.dt)

    known = dict(zip(_keys(result.times), result.times["time"], strict=True))
    measured = [known.get(ray, np.nan) for ray in _keys(rays)]
    residual = np.reshape(measured, (-1, len(offset)))[order, 1:] - times
    return Flattened(replace(gather, data=data), t0, t0[:, None] + residual)


def _unlinked_rays(
    model: Model, times: Table, midpoint: np.ndarray, offset: np.ndarray, period: float
) -> Table:
    """The key columns of a times table, for the rays from each trace to each plane under a gather.

    The planes are those of the unlinked events at the nearest fitted CMP, and the tangents of the
    model's bottoms. An unlinked event belongs to no horizon, and is a small plane reflector of its
    own; ``times`` is the fit's table of them. ``midpoint`` and ``offset`` are (traces, 2) in km,
    and the first midpoint is the CMP. The rows run over the traces for each plane in turn.
    """
    midpoints = np.c_[times["sx"] + times["rx"], times["sy"] + times["ry"]] / 2
    gaps = np.hypot(*(midpoints - midpoint[0]).T)
    near = times.select(gaps <= gaps.min() + np.ptp(midpoint, axis=0).max() / 2 + 1e-6)
    near = near.select(np.unique(near["event_t0"], return_index=True)[1])
    planes = planes_of(model, np.tile(midpoint[0], (near.rows, 1)), near, period)
    parts = [Table(planes, **{EVENT: near[EVENT]}).select(planes["layer"] > 0)]
    # The bottoms reflect too, and near the CMP they are planes.
    xy = midpoint[:1].T - np.asarray(model_origin(model))
    for number, bottom in enumerate(all_interfaces(model)[1 : len(model.layers)], 1):
        patch = broadcast_interface(bottom, 1).at(xy)
        columns = dict(
            zip(("x", "y", *PLANE), (*midpoint[0], patch.depth, *patch.slope), strict=True)
        )
        parts.append(Table(columns, layer=number, **{EVENT: -number}))
    planes = concatenate(parts)
    event, trace = np.indices((planes.rows, len(offset))).reshape(2, -1)
    return rays_to(planes.select(event), midpoint[trace], offset[trace])


def _keys(times: Table) -> Iterator[tuple]:
    """For each row of a times table, a tuple that identifies its ray."""
    names = "sx", "sy", "rx", "ry", EVENT if EVENT in times else "reflector", "up"
    return zip(*(times[name] for name in names), strict=True)
