"""A smooth model from gathers with no horizons.

Every event of a scan is a small plane reflector of its own. Each pass puts those planes where the
model's zero-offset rays end, times the traces again along the model's own moveout, and refits the
model. The passes end when the gathers get no flatter.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.unlinked_times import EVENT, PLANE, SHARED, ZERO_OFFSET
from jaxmoveout.earth.model import Model
from jaxmoveout.gathers.conditioning import balanced
from jaxmoveout.gathers.correction import nmo_correct, stack
from jaxmoveout.gathers.event_times import MOVEOUT_ERROR
from jaxmoveout.gathers.finding import Settings, finder_of
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.refining import Events, Refiner
from jaxmoveout.gathers.scanning import scan_with
from jaxmoveout.gathers.statuses import ROUGH, SOUND, UNLESS_STEEP
from jaxmoveout.gathers.timing import TINY
from jaxmoveout.gathers.trend import NEAR, NEIGHBOURS, slant_stacks, trial_slopes
from jaxmoveout.inverse.event_placing import event_planes
from jaxmoveout.numerics.pytree import part
from jaxmoveout.prestack.cells import cells_of
from jaxmoveout.prestack.following import robust_rms
from jaxmoveout.prestack.recording import Recording, Some, places_of, rays_of, thinned
from jaxmoveout.prestack.reflectors import refuse_if_corrected
from jaxmoveout.prestack.stepping import Stepper
from jaxmoveout.prestack.topography import ends_of, relief_times

NUDGE = 0.005  # of a plane's depth, for the derivative of its times
MOST_PASSES = 7
FLATTER = 0.95  # a pass that leaves more of the residual moveout is the last
INTERFERENCE = 1 / 25  # of a period: how far neighbouring reflections pull a time


class Unlinked(NamedTuple):
    """The events of a recording's CMPs."""

    recording: Recording
    refiner: Refiner  # of its gathers, on the level of each CMP
    events: Events
    slopes: np.ndarray  # (events, 2), of the one-way time

    def rays(self, model: Model, chosen: np.ndarray) -> tuple[Table, np.ndarray]:
        """Those of the chosen traces (events, traces) whose events have planes; and which."""
        recording, events = self.recording, self.events
        zero_offset = dict(zip(ZERO_OFFSET, (events.t0, *self.slopes.T), strict=True))
        planes = planes_of(
            model, recording.places[events.cmp], Table(zero_offset), recording.period
        )
        event, trace = np.nonzero(chosen := chosen & (planes["layer"] > 0)[:, None])
        rows = np.searchsorted(recording.cmp, events.cmp[event]) + trace
        return rays_to(
            planes.select(event), recording.midpoint[rows], recording.offset[rows]
        ), chosen


def planes_of(model: Model, places: np.ndarray, events: Table, period: float) -> Table:
    """For events with the columns `ZERO_OFFSET`. One has layer 0 if it has no ray, or if it may be
    the reflection of an interface.
    """
    t0, p1, p2 = (events[name] for name in ZERO_OFFSET)
    keys = Table(x=places[:, 0], y=places[:, 1], t0=t0 + period * np.c_[[0, -1, 1]], p1=p1, p2=p2)
    point, slope, layer = event_planes(model, Table(keys, mode="P"))
    layers, own = layer.reshape(3, -1), slice(len(t0))
    columns = dict(zip(("x", "y", *PLANE), (*point[:, own], *slope[:, own]), strict=True))
    layer = layers[0] * (layers == layers[0]).all(0)
    return Table(events, **columns, layer=layer, **{EVENT: np.arange(len(t0))})


def rays_to(planes: Table, midpoint: np.ndarray, offset: np.ndarray) -> Table:
    """The keys of `UNLINKED_TIMES`, for one row of `planes_of` to each trace."""
    depth, *slopes = (planes[name] for name in PLANE)
    depth = depth + ((midpoint.T - [planes["x"], planes["y"]]) * slopes).sum(0)
    keys = rays_of(midpoint, offset, 0, "P").select(columns=("sx", "sy", "rx", "ry", "down", "up"))
    own = planes.select(columns=("layer", *PLANE, EVENT, *ZERO_OFFSET))
    return Table({**keys, **own}, plane_depth=depth, plane_error=0.0)


def unlinked_of(
    gathers: Sequence[Gather], recording: Recording, settings: Settings, progress: bool
) -> tuple[Unlinked, list[str]]:
    """The CMPs around the recording's are scanned too, for weak events and for dips."""
    from scipy.spatial import KDTree

    every = places_of(gathers)
    reach = NEAR * recording.distance.max()
    near = KDTree(every).query(recording.places, 2 * NEIGHBOURS + 1, distance_upper_bound=reach)[1]
    scanned = np.unique(near[near < len(gathers)])
    found = scan_with(settings, some := list(Some(gathers, scanned)), progress)
    refuse_if_corrected(found)
    found = found.select(np.isin(found["status"], SOUND + ROUGH + UNLESS_STEEP))
    own = found.select(np.isin(scanned[found["gather"]], recording.indices))
    if not own.rows:
        raise InputError("the gathers show no reflection. In strong noise, try `supergather`")
    cmp = np.searchsorted(recording.indices, scanned[own["gather"]])

    kept = zip(Some(gathers, recording.indices), np.bincount(recording.cmp), strict=True)
    finder = finder_of(settings, [thinned(*one) for one in kept], len(recording.indices))
    refiner = finder.refiner
    events = refiner.refined(refiner.hyperbolas(cmp, own["t0"], own["vnmo"]), hold_t0=False)
    events = part(events, events.fold > 0)

    times = finder.balanced[0].times
    picks = Table(found.select(columns=("t0", "vnmo", "status")), cdp=found["gather"])
    stacks = [_stacked(settings, replace(one, cdp=k), picks, times) for k, one in enumerate(some)]
    near = np.where(near < len(gathers), np.searchsorted(scanned, near), -1)
    moves = (every[scanned][near] - recording.places[:, None]) * (near >= 0)[..., None]
    slopes = _slopes(np.array(stacks), times, near, moves, events, recording.period)
    notes = [f"{len(events.cmp):,} unlinked events at {len(set(events.cmp))} CMP(s) were found."]
    if (alone := np.count_nonzero((near >= 0).sum(1) < 2)) and len(gathers) > 1:
        notes.append(
            f"{alone} CMP(s) have no neighbour within {reach:.2g} km, so their events are taken to "
            "be level; any dip makes the velocities there too high."
        )
    return Unlinked(recording, refiner, events, slopes), notes


def _stacked(settings: Settings, gather: Gather, events: Table, times: np.ndarray) -> np.ndarray:
    """The balanced gather's stacked trace at some times, with the velocities of the nearest CMP."""
    trace = stack(nmo_correct(balanced(gather, settings.band), events, settings.stretch))
    return np.interp(times, gather.times, trace, 0, 0).astype(np.float32)


def _slopes(
    section: np.ndarray,
    times: np.ndarray,
    neighbours: np.ndarray,
    moves: np.ndarray,
    events: Events,
    period: float,
) -> np.ndarray:
    """The slopes (events, 2) along which the stacked traces of neighbouring CMPs add up best."""
    slopes, dt = np.zeros((len(events.cmp), 2)), times[1] - times[0]
    for cmp in np.unique(events.cmp):
        own, axes = events.cmp == cmp, np.linalg.eigh(moves[cmp].T @ moves[cmp])[1]
        reach = np.abs(moves[cmp] @ axes).max(0)
        reach *= reach > 0.2 * reach.max()  # a line shows no dip across it
        each = [
            trial_slopes(one, events.vnmo[own].min(), period, 8 if reach.all() else 24)
            for one in reach
        ]
        trials = axes @ np.reshape(np.meshgrid(*each), (2, -1))
        (sums,) = slant_stacks(section, neighbours[cmp, None], moves[cmp, None] @ trials / dt)
        windows = np.abs(times - events.t0[own, None]) < period / 2
        # Of two slopes that stack alike, as aliased ones do, the gentler is the likelier.
        sine = np.hypot(*trials) * events.vnmo[own, None] / 2
        slopes[own] = trials.T[(windows @ sums.T**2 * (1 - sine**2)).argmax(1)] / 2
    return slopes


def flattened_by_passes(
    stepper: Stepper, x: np.ndarray, unlinked: Unlinked
) -> tuple[np.ndarray, Table, list[str]]:
    """The model's vector, the last times and their errors, and what to say of them."""
    history = list[float]()
    for count in range(MOST_PASSES):
        unlinked, times, residuals = _remeasured(stepper, x, unlinked)
        history.append(robust_rms(residuals))
        stepper.say(f"pass {count + 1}: the residual moveout is {1000 * history[-1]:.1f} ms")
        if count == MOST_PASSES - 1 or (count > 1 and history[-1] > FLATTER * history[-2]):
            break
        x = stepper.fitted(x, times).x[0]
    times = Table(
        times, sigma_time=times["sigma_time"] * max(robust_rms(residuals / times["sigma_time"]), 1)
    )
    times.source = "the measured times"
    note = (
        f"In {len(history)} passes, the residual moveout of {len(set(times[EVENT])):,} of them "
        f"fell from {1000 * history[0]:.1f} to {1000 * history[-1]:.1f} ms."
    )
    return x, times, [note]


def _remeasured(
    stepper: Stepper, x: np.ndarray, unlinked: Unlinked
) -> tuple[Unlinked, Table, np.ndarray]:
    """The events as the model ``x`` guides them, a few times of each, and the residual moveout."""
    model = stepper.setup.parameters.model(x)
    rays, traced = unlinked.rays(model, unlinked.events.used)
    predicted = stepper.predicted(x, rays)
    if not np.isfinite(predicted).any():
        raise InputError("the model has no ray for any event; check the start's velocities")
    level = np.full(traced.shape, np.nan)  # as the events are timed, with no relief
    level[traced] = predicted - relief_times(model, ends_of(rays))
    unlinked = unlinked._replace(events=_guided(unlinked.refiner, unlinked.events, level))
    central, late, sigma = _binned_delays(unlinked, traced, level)

    rays, time = rays.select(central), predicted[central]
    deeper = stepper.predicted(x, Table(rays, plane_depth=rays["plane_depth"] * (1 + NUDGE)))
    errors = (deeper - time) / NUDGE / 2, MOVEOUT_ERROR * (time - rays["event_t0"])
    times = Table(
        rays, **dict(zip(SHARED, errors, strict=True)), time=time + late, sigma_time=sigma
    )
    sound = np.isfinite(deeper + time)
    times, late, weight = times.select(sound), late[sound], sigma[sound] ** -2
    mean = np.bincount(times[EVENT], weight * late) / (np.bincount(times[EVENT], weight) + TINY)
    return unlinked, times, late - mean[times[EVENT]]


def _guided(refiner: Refiner, events: Events, predicted: np.ndarray) -> Events:
    """Each event takes the curve that its ``predicted`` times lead to, if that stacks better."""
    change = np.nan_to_num(predicted - events.times)
    moved = events._replace(correction=events.correction + change, times=events.times + change)
    guided = refiner.polished(moved, hold_t0=False)
    better = guided.semblance * guided.fold > events.semblance * events.fold
    return events.replaced(better, part(guided, better))


def _binned_delays(
    unlinked: Unlinked, traced: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each bin of offset and azimuth: the index of its central ray among those ``traced``, how
    much later (s) its traces are than ``predicted``, and the standard deviation of that.
    """
    events, refiner, (event, trace) = unlinked.events, unlinked.refiner, np.nonzero(traced)
    weight = (events.weights * events.used * np.isfinite(predicted))[traced]
    offset, farthest = refiner.offset[events.cmp[event], :, trace], refiner.farthest(events)[event]
    cells = cells_of(unlinked.recording, event, offset, farthest, weight)
    # Where the event fades, dividing by the traces' own small gains would blow their noise up.
    gain = np.maximum(cells.total(events.gains[traced]), cells.total(0.5)) + TINY
    late = cells.mean((events.times - predicted)[traced])
    late += cells.total(events.shifts[traced]) / gain
    noise = np.sqrt((events.shifts**2 * events.used).sum(1) / np.maximum(events.fold - 2, 1))
    scatter = noise[event[central := cells.central]] * np.sqrt(cells.total(weight)) / gain
    sigma, counted = np.hypot(scatter, INTERFERENCE * refiner.period), weight[central] > 0
    return central[counted], late[counted], sigma[counted]
