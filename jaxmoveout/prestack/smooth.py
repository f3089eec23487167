"""A smooth model from gathers with no horizons.

Every event of a scan is a small plane reflector of its own. Each pass puts those planes where the
model's zero-offset rays end, times the traces again along the model's own moveout, and refits the
model. The passes end when the gathers get no flatter.

x is the vector of the model's scaled free parameters, and ``period`` is the wavelet's dominant
period in s. The *keys* of rays are the columns of a times table that say which ray each row is.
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
from jaxmoveout.gathers.finding import ScanSettings, finder_of
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.refining import EventFits, Refiner
from jaxmoveout.gathers.scanning import scan_with
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY, PRIMARY_IF_STEEP
from jaxmoveout.gathers.timing import TINY
from jaxmoveout.gathers.trend import NEIGHBOUR_RANGE, NEIGHBOURS, slant_stacks, trial_slopes
from jaxmoveout.inverse.event_placing import event_planes
from jaxmoveout.numerics.pytree import part
from jaxmoveout.prestack.cells import cells_of
from jaxmoveout.prestack.guided_picking import robust_rms
from jaxmoveout.prestack.recording import (
    GatherSubset,
    Recording,
    places_of,
    rays_of,
    thinned_gather,
)
from jaxmoveout.prestack.refitting import Refitter
from jaxmoveout.prestack.reflectors import refuse_if_corrected
from jaxmoveout.prestack.topography import ends_of, relief_times

DEPTH_STEP = 0.005  # as a fraction of a plane's depth, for the finite difference of its times
MOST_PASSES = 7
# A pass that leaves more than this fraction of the residual moveout is the last.
STOPPING_RATIO = 0.95
INTERFERENCE = 1 / 25  # of a period: how far neighbouring reflections pull a time


class UnlinkedEvents(NamedTuple):
    """The events at a recording's CMPs, each of which is a small plane reflector of its own."""

    recording: Recording
    refiner: Refiner  # of its gathers, as if recorded on a level datum at each CMP
    events: EventFits
    slopes: np.ndarray  # (events, 2), of the one-way zero-offset time, s/km

    def rays(self, model: Model, chosen: np.ndarray) -> tuple[Table, np.ndarray]:
        """The keys of the rays from the ``chosen`` traces (events, traces) to their events' planes.

        Events that have no plane in this model are left out, so the mask of the rays is returned
        too.
        """
        recording, events = self.recording, self.events
        zero_offset = dict(zip(ZERO_OFFSET, (events.t0, *self.slopes.T), strict=True))
        planes = planes_of(
            model, recording.places[events.cmp], Table(zero_offset), recording.period
        )
        chosen = chosen & (planes["layer"] > 0)[:, None]
        event, trace = np.nonzero(chosen)
        rows = np.searchsorted(recording.cmp, events.cmp[event]) + trace
        rays = rays_to(planes.select(event), recording.midpoint[rows], recording.offset[rows])
        return rays, chosen


def planes_of(model: Model, places: np.ndarray, events: Table, period: float) -> Table:
    """Place each event's plane at the end of its zero-offset ray, and add that to its columns.

    The ``events`` have the columns `ZERO_OFFSET`, which are t0 and the slopes of one-way time, and
    their CMPs lie at ``places`` (events, 2). Each gets the ray's end ``x`` and ``y``, the plane's
    depth and slopes there, its number, and the ``layer`` in which it lies. That is 0 if there is no
    ray, or if the event lies within a period of an interface and so may be its reflection.
    """
    t0, p1, p2 = (events[name] for name in ZERO_OFFSET)
    keys = Table(x=places[:, 0], y=places[:, 1], t0=t0 + period * np.c_[[0, -1, 1]], p1=p1, p2=p2)
    point, slope, layer = event_planes(model, Table(keys, mode="P"))
    layers, at_t0 = layer.reshape(3, -1), slice(len(t0))
    columns = dict(zip(("x", "y", *PLANE), (*point[:, at_t0], *slope[:, at_t0]), strict=True))
    layer = layers[0] * (layers == layers[0]).all(0)
    return Table(events, **columns, layer=layer, **{EVENT: np.arange(len(t0))})


def rays_to(planes: Table, midpoint: np.ndarray, offset: np.ndarray) -> Table:
    """The key columns of `UNLINKED_TIMES`, given one row of `planes_of` for each trace.

    ``midpoint`` and ``offset`` are (traces, 2) in km. Each plane's depth is restated as that under
    its trace's midpoint.
    """
    depth, *slopes = (planes[name] for name in PLANE)
    depth = depth + ((midpoint.T - [planes["x"], planes["y"]]) * slopes).sum(0)
    keys = rays_of(midpoint, offset, 0, "P").select(columns=("sx", "sy", "rx", "ry", "down", "up"))
    plane_keys = planes.select(columns=("layer", *PLANE, EVENT, *ZERO_OFFSET))
    return Table({**keys, **plane_keys}, plane_depth=depth, plane_error=0.0)


def unlinked_of(
    gathers: Sequence[Gather], recording: Recording, settings: ScanSettings, progress: bool
) -> tuple[UnlinkedEvents, list[str]]:
    """Find and refine the events at the recording's CMPs, measure their slopes, and give notes.

    The CMPs around the recording's are scanned too, for weak events and for dips.
    """
    from scipy.spatial import KDTree

    all_places = places_of(gathers)
    reach = NEIGHBOUR_RANGE * recording.distance.max()
    near = KDTree(all_places).query(
        recording.places, 2 * NEIGHBOURS + 1, distance_upper_bound=reach
    )[1]
    scanned = np.unique(near[near < len(gathers)])
    scanned_gathers = list(GatherSubset(gathers, scanned))
    found = scan_with(settings, scanned_gathers, progress)
    refuse_if_corrected(found)
    found = found.select(np.isin(found["status"], PRIMARY + AVERAGED_PRIMARY + PRIMARY_IF_STEEP))
    recorded = found.select(np.isin(scanned[found["gather"]], recording.indices))
    if not recorded.rows:
        raise InputError("the gathers show no reflection. In strong noise, try `supergather`")
    cmp = np.searchsorted(recording.indices, scanned[recorded["gather"]])

    kept = zip(GatherSubset(gathers, recording.indices), np.bincount(recording.cmp), strict=True)
    finder = finder_of(settings, [thinned_gather(*pair) for pair in kept], len(recording.indices))
    refiner = finder.refiner
    events = refiner.refined(
        refiner.hyperbolas(cmp, recorded["t0"], recorded["vnmo"]), hold_t0=False
    )
    events = part(events, events.fold > 0)

    times = finder.balanced[0].times
    picks = Table(found.select(columns=("t0", "vnmo", "status")), cdp=found["gather"])
    stacks = [
        _stacked(settings, replace(gather, cdp=k), picks, times)
        for k, gather in enumerate(scanned_gathers)
    ]
    near = np.where(near < len(gathers), np.searchsorted(scanned, near), -1)
    displacements = (all_places[scanned][near] - recording.places[:, None]) * (near >= 0)[..., None]
    slopes = _slopes(np.array(stacks), times, near, displacements, events, recording.period)
    notes = [f"{len(events.cmp):,} unlinked events at {len(set(events.cmp))} CMP(s) were found."]
    alone = np.count_nonzero((near >= 0).sum(1) < 2)
    if alone and len(gathers) > 1:
        notes.append(
            f"{alone} CMP(s) have no neighbour within {reach:.2g} km, so their events are taken to "
            "be level; any dip makes the velocities there too high."
        )
    return UnlinkedEvents(recording, refiner, events, slopes), notes


def _stacked(
    settings: ScanSettings, gather: Gather, events: Table, times: np.ndarray
) -> np.ndarray:
    """A gather's stacked trace after automatic gain and NMO correction, at ``times`` in s.

    The velocities are those of the CMP in ``events`` whose number is nearest the gather's.
    """
    trace = stack(nmo_correct(balanced(gather, settings.band), events, settings.stretch))
    return np.interp(times, gather.times, trace, 0, 0).astype(np.float32)


def _slopes(
    section: np.ndarray,
    times: np.ndarray,
    neighbours: np.ndarray,
    displacements: np.ndarray,
    events: EventFits,
    period: float,
) -> np.ndarray:
    """Each event's slope of one-way time (events, 2) in s/km, from the best slant stack.

    ``section`` holds the CMPs' stacked traces. ``neighbours`` (CMPs, k) are indices into it, and
    ``displacements`` (CMPs, k, 2) lead to those, in km.
    """
    slopes, dt = np.zeros((len(events.cmp), 2)), times[1] - times[0]
    for cmp in np.unique(events.cmp):
        at_cmp = events.cmp == cmp
        axes = np.linalg.eigh(displacements[cmp].T @ displacements[cmp])[1]
        reach = np.abs(displacements[cmp] @ axes).max(0)
        reach *= reach > 0.2 * reach.max()  # a line shows no dip across it
        by_axis = [
            trial_slopes(extent, events.vnmo[at_cmp].min(), period, 8 if reach.all() else 24)
            for extent in reach
        ]
        trials = axes @ np.reshape(np.meshgrid(*by_axis), (2, -1))
        (sums,) = slant_stacks(
            section, neighbours[cmp, None], displacements[cmp, None] @ trials / dt
        )
        windows = np.abs(times - events.t0[at_cmp, None]) < period / 2
        # Of two slopes that stack alike, as aliased ones do, the gentler is the likelier.
        sine = np.hypot(*trials) * events.vnmo[at_cmp, None] / 2
        slopes[at_cmp] = trials.T[(windows @ sums.T**2 * (1 - sine**2)).argmax(1)] / 2
    return slopes


def flattened_by_passes(
    refitter: Refitter, x: np.ndarray, unlinked: UnlinkedEvents
) -> tuple[np.ndarray, Table, list[str]]:
    """Time the events and refit the model in turn, until the gathers get no flatter.

    Returns the model's vector, the last times with errors as large as their residuals, and a note.
    """
    history = list[float]()
    for count in range(MOST_PASSES):
        unlinked, times, residuals = _remeasured(refitter, x, unlinked)
        history.append(robust_rms(residuals))
        refitter.say(f"pass {count + 1}: the residual moveout is {1000 * history[-1]:.1f} ms")
        if count == MOST_PASSES - 1 or (count > 1 and history[-1] > STOPPING_RATIO * history[-2]):
            break
        x = refitter.fitted(x, times).x[0]
    factor = max(robust_rms(residuals / times["sigma_time"]), 1)
    times = Table(times, sigma_time=times["sigma_time"] * factor)
    times.source = "the measured times"
    note = (
        f"In {len(history)} passes, the residual moveout of {len(set(times[EVENT])):,} of them "
        f"fell from {1000 * history[0]:.1f} to {1000 * history[-1]:.1f} ms."
    )
    return x, times, [note]


def _remeasured(
    refitter: Refitter, x: np.ndarray, unlinked: UnlinkedEvents
) -> tuple[UnlinkedEvents, Table, np.ndarray]:
    """Time the events anew along the moveout of the model ``x``.

    Returns the updated events; a times table with one row for each bin of offset and azimuth; and
    the residual moveout in s, which is each row's delay less the mean of its event. The table also
    has two errors that an event's times share: those of its plane's depth, and of its moveout.
    """
    model = refitter.setup.parameters.model(x)
    rays, traced = unlinked.rays(model, unlinked.events.used)
    predicted = refitter.predicted(x, rays)
    if not np.isfinite(predicted).any():
        raise InputError("the model has no ray for any event; check the start's velocities")
    level = np.full(traced.shape, np.nan)  # as the events are timed, with no relief
    level[traced] = predicted - relief_times(model, ends_of(rays))
    unlinked = unlinked._replace(events=_guided(unlinked.refiner, unlinked.events, level))
    central, delay, sigma = _binned_delays(unlinked, traced, level)

    rays, time = rays.select(central), predicted[central]
    deeper = refitter.predicted(x, Table(rays, plane_depth=rays["plane_depth"] * (1 + DEPTH_STEP)))
    # The shared errors: half of the plane's depth, and a fraction of the moveout.
    errors = (deeper - time) / DEPTH_STEP / 2, MOVEOUT_ERROR * (time - rays["event_t0"])
    times = Table(
        rays, **dict(zip(SHARED, errors, strict=True)), time=time + delay, sigma_time=sigma
    )
    has_ray = np.isfinite(deeper + time)
    times, delay, weight = times.select(has_ray), delay[has_ray], sigma[has_ray] ** -2
    mean = np.bincount(times[EVENT], weight * delay) / (np.bincount(times[EVENT], weight) + TINY)
    return unlinked, times, delay - mean[times[EVENT]]


def _guided(refiner: Refiner, events: EventFits, predicted: np.ndarray) -> EventFits:
    """Refit each event from its ``predicted`` times, and keep the new curve if it stacks better.

    ``predicted`` (events, traces) holds the model's times in s. Curves are compared by semblance
    times fold.
    """
    change = np.nan_to_num(predicted - events.times)
    moved = events._replace(correction=events.correction + change, times=events.times + change)
    guided = refiner.polished(moved, hold_t0=False)
    better = guided.semblance * guided.fold > events.semblance * events.fold
    return events.replaced(better, part(guided, better))


def _binned_delays(
    unlinked: UnlinkedEvents, traced: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the traces' delays behind the ``predicted`` times, in bins of offset and azimuth.

    Returns, for each bin, the index of its central ray among those ``traced``, its mean delay in s,
    and the standard deviation of that.
    """
    events, refiner = unlinked.events, unlinked.refiner
    event, trace = np.nonzero(traced)
    weight = (events.weights * events.used * np.isfinite(predicted))[traced]
    offset = refiner.offset[events.cmp[event], :, trace]
    farthest = refiner.max_offset(events)[event]
    cells = cells_of(unlinked.recording, event, offset, farthest, weight)
    # Where the event fades, dividing by the traces' own small gains would blow their noise up.
    gain = np.maximum(cells.total(events.gains[traced]), cells.total(0.5)) + TINY
    delay = cells.mean((events.times - predicted)[traced])
    delay += cells.total(events.shifts[traced]) / gain
    noise = np.sqrt((events.shifts**2 * events.used).sum(1) / np.maximum(events.fold - 2, 1))
    central = cells.central
    scatter = noise[event[central]] * np.sqrt(cells.total(weight)) / gain
    sigma, counted = np.hypot(scatter, INTERFERENCE * refiner.period), weight[central] > 0
    return central[counted], delay[counted], sigma[counted]
