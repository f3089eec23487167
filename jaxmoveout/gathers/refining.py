"""From rough hyperbolas to events' best moveout, with its covariance, for many CMPs at once.

Each trace is timed against the event's stack, in a window that runs parallel to the moveout curve.
So the wavelet is not stretched, and the curve that leaves no delay is that of highest semblance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.semblance import QUIET
from jaxmoveout.gathers.timing import TINY, Match, match, peak
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.coverage import SHORTEST_SPREAD, geometry_fault
from jaxmoveout.moveout.nonhyperbolic import (
    ETA,
    PHI,
    T0,
    Coefficients,
    Form,
    is_real,
    natural_scales,
    times_at,
)
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import in_batches
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import events_at_once
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.tensors import solve_positive

T = TypeVar("T")
FEWEST_TRACES = 4
LAGS = np.linspace(-0.5, 0.5, 15)  # in windows
WAVELET_LAGS = np.linspace(-1.6, 1.6, 33)  # in periods
FIRST_MOVEOUT = 2.5  # periods: within this offset, a rough hyperbola cannot skip a cycle
LEAST_SHIFT = 0.1  # of a sample: no trace is taken to be timed better than this
SETTLED = 0.005  # radians of phase


class Events(NamedTuple):
    """Events along the first axis of every array. One that could not be measured uses no trace.

    Attributes:
        cmp: Its gather's place among the refiner's.
        theta: Its `Coefficients`, of which the traces could measure those that are ``free``.
        correction: What is added to the moveout equation's time on each trace, in s.
        jacobian: That of the ``times`` over ``theta``, (events, traces, 8).
        power: The mean square of the mean trace.
        gains: Each trace's amplitude over the mean trace's.
        shifts: Each trace's delay on the mean trace, in s, times its gain.
        weights: What those count for.
        peak: The time from the curve to the centre of the mean trace's ``wavelet``.
    """

    cmp: np.ndarray
    theta: np.ndarray
    free: np.ndarray
    used: np.ndarray
    correction: np.ndarray
    times: np.ndarray
    jacobian: np.ndarray
    semblance: np.ndarray
    power: np.ndarray
    gains: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    peak: np.ndarray
    wavelet: np.ndarray  # at `WAVELET_LAGS`

    @property
    def t0(self) -> np.ndarray:
        return self.theta[:, T0]

    @property
    def vnmo(self) -> np.ndarray:
        """In km/s, from the mean of 1/V² over azimuth."""
        return Coefficients(*self.theta.T).w_mean ** -0.5  # type: ignore[return-value]

    @property
    def fold(self) -> np.ndarray:
        return self.used.sum(1)

    def replaced(self, rows: np.ndarray, others: "Events") -> "Events":
        copy = jax.tree.map(np.array, self)
        for own, other in zip(copy, others, strict=True):
            own[rows] = other
        return copy


class Refiner(NamedTuple):
    """Balanced gathers that are padded to one fold, with their traces end to end."""

    traces: Traces
    gain: Traces  # that balanced them
    offset: np.ndarray  # (CMPs, 2, traces)
    start: np.ndarray  # (CMPs, traces): when each trace's own mute ends, and never if it is dead
    end: np.ndarray  # (CMPs,)
    form: Form
    window: float
    period: float
    stretch: float

    @property
    def distance(self) -> np.ndarray:
        return np.hypot(self.offset[:, 0], self.offset[:, 1])

    @property
    def batch(self) -> int:
        """How many events go through a kernel together. A single gather has few to fill it."""
        is_single = len(self.traces.data) == self.start.shape[1]
        return events_at_once() // (8 if is_single else 1)

    def rows(self, cmp: np.ndarray) -> np.ndarray:
        """(events, traces) in ``traces``."""
        return (cmp[:, None] * (fold := self.start.shape[1]) + np.arange(fold)).astype(np.int32)

    def farthest(self, events: Events) -> np.ndarray:
        """The longest offset that each event uses, km."""
        return (self.distance[events.cmp] * events.used).max(1)

    def hyperbolas(self, cmp: np.ndarray, t0: np.ndarray, velocity: np.ndarray) -> Events:
        """Events that are still to be measured."""
        times = np.hypot(t0[:, None], self.distance[cmp] / velocity[:, None])
        theta, each, one = np.pad(np.c_[t0, velocity**-2.0], [(0, 0), (0, 6)]), 0 * times, 0 * t0
        jacobian, wavelet = np.zeros((*times.shape, 8)), np.zeros((len(t0), len(WAVELET_LAGS)))
        measured = jacobian, one, one, each, each, each, one, wavelet
        return Events(cmp, theta, theta < 0, each > 0, each, times, *measured)

    def unmuted(self, events: Events) -> np.ndarray:
        latest = np.minimum(self.stretch * events.t0, self.end[events.cmp])
        return (events.times >= self.start[events.cmp]) & (events.times <= latest[:, None])

    def refined(self, starts: Events, hold_t0: bool) -> Events:
        """Anisotropic moveout is searched for in two ways, of which the better counts: on all
        offsets at once, and on near ones first.
        """
        if not any(self.form):
            return self.polished(starts, hold_t0)
        distance = np.where(np.isfinite(self.start), self.distance, np.nan)[starts.cmp]
        near = starts.vnmo * np.sqrt((starts.t0 + FIRST_MOVEOUT * self.period) ** 2 - starts.t0**2)
        place = np.maximum(np.isfinite(distance).sum(1) // 5, 2 * FEWEST_TRACES) - 1
        near = np.maximum(near, np.sort(distance)[np.arange(len(near)), place])
        grown, widest = starts, np.nanmax(distance, 1, initial=0)
        rows = np.flatnonzero(near < widest)
        while (near < widest).any():
            grown, near = self._stage(grown, near < widest, True, True, near), 1.35 * near
        direct, grown = (
            self.polished(self._stage(one, one.t0 > 0, True, True), hold_t0)
            for one in (starts, part(grown, rows))
        )
        better = grown.semblance * grown.fold > (direct.semblance * direct.fold)[rows]
        return direct.replaced(rows[better], part(grown, better))

    def polished(self, events: Events, hold_t0: bool) -> Events:
        """The nearest best fit. A curve that moves meets other traces, so it takes some stages."""
        moving = events.t0 > 0
        for _ in range(4):
            events = self._stage(events, moving, hold_t0, False)
            moving &= (events.used != self.unmuted(events)).any(1) | (
                np.abs(events.peak) * (not hold_t0) > self.period / 50
            )
        return events

    def covariance(self, events: Events, hold_t0: bool) -> np.ndarray:
        """(events, 8, 8), from the scatter of the traces' own times about the curve."""
        rows, shifts = events.jacobian * events.used[..., None], events.shifts * events.used
        gains = np.maximum(events.gains, 0)
        variance = (shifts**2).sum(1) / np.maximum(events.fold - events.free.sum(1), 1)
        variance = np.maximum(variance, (LEAST_SHIFT * self.traces.dt) ** 2)
        response = _response(events, rows, events.free, events.weights, gains)
        covariance = variance[:, None, None] * response @ response.swapaxes(1, 2)
        # Where the moveout is clearly not hyperbolic, the bias that this causes is counted too.
        with_eta = events.free | (np.arange(8) == ETA)
        response = _response(events, rows, with_eta, events.weights, gains)
        bias = np.einsum("ekn,en->ek", response, shifts)
        is_clear = bias[:, ETA] ** 2 > 6 * variance * (response[:, ETA] ** 2).sum(1)
        errors = [bias * events.free * (is_clear & ~events.free[:, ETA])[:, None]]
        if hold_t0:
            sliding = events.free & (np.arange(8) != PHI)
            errors.append(
                _response(events, rows, sliding, *[1.0 * events.used] * 2).sum(2)
                * events.peak[:, None]
            )
        return covariance + sum(one[:, :, None] * one[:, None] for one in errors)

    def gain_along(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """The gain that balanced each trace at its event, and the median over those used."""
        times = np.clip(events.times, self.traces.delay, self.end[events.cmp, None])
        gain = np.abs(self.gain.at(times[..., None], self.rows(events.cmp))[..., 0]) + TINY
        return gain, median_of(gain, events.used)

    def for_each_spread(self, function: Callable[[np.ndarray], T], events: Events) -> list[T]:
        """A function of the offsets (traces, 2) that each event uses. Most events share theirs."""
        known: dict[tuple[int, bytes], T] = {}
        kinds = [hash(one.tobytes()) for one in self.offset]
        keys = list(zip(np.take(kinds, events.cmp).tolist(), map(bytes, events.used), strict=True))
        for key, cmp, used in zip(keys, events.cmp, events.used, strict=True):
            if key not in known:
                known[key] = function(self.offset[cmp].T[used])
        return [known[key] for key in keys]

    def _stage(
        self,
        events: Events,
        chosen: np.ndarray,
        hold_t0: bool,
        search: bool,
        aperture: np.ndarray | float = np.inf,
    ) -> Events:
        """The chosen events, fitted on the traces that their curves now meet."""
        if not chosen.any():
            return events
        used = self.unmuted(events) & (self.distance[events.cmp] <= np.reshape(aperture, (-1, 1)))
        rows = np.flatnonzero(chosen & (used.sum(1) >= FEWEST_TRACES))
        free = self._measurable(own := part(events._replace(used=used), rows))
        if not (rows := rows[free[:, T0]]).size:
            return events
        own = part(own._replace(free=free), free[:, T0])
        theta = own.theta * (own.free | (np.arange(8) == PHI))
        c = Coefficients(*theta.T)
        # Until η has axes of its own, it takes the ellipse's.
        has_axes = (c.eta_split != 0) | (c.eta3 != 0)
        theta[:, PHI] = np.where(has_axes, c.phi, np.arctan2(c.w_sin, c.w_cos) / 2)
        # Balance tames loud traces. It must not also raise those on which the event fades out.
        gain, usual = self.gain_along(own)
        trust = own.used * np.minimum(usual[:, None] / gain, 1)
        curves = Curve(
            self.rows(own.cmp), self.offset[own.cmp], own.correction, theta, own.free, trust
        )
        shared = self.traces, self.window, self.period
        if search:
            draws = int(16 * 2 ** min(self.form.free.sum() - 1, 5))
            best = partial(best_of_many, *shared, draws)
            curves = curves._replace(theta=in_batches(best, curves, -(-self.batch // 8)))
        found = in_batches(partial(aligned, *shared, hold_t0), curves, self.batch)
        return events.replaced(rows, own._replace(**found))

    def _measurable(self, events: Events) -> np.ndarray:
        """Which coefficients (events, 8) the traces give, of those that were asked for."""
        is_long = self.farthest(events) >= SHORTEST_SPREAD * events.vnmo * events.t0 / 2
        free = np.zeros(events.free.shape, bool)
        for form in dict.fromkeys(
            [Form(False, False), self.form._replace(quartic=False), self.form]
        ):
            faults = self.for_each_spread(partial(geometry_fault, form=form), events)
            free[~np.array(faults, bool) & (is_long | (not form.quartic))] = form.free
        return free


def median_of(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of each row's values that are used, or of all if none is."""
    used = used | ~used.any(1, keepdims=True)
    return np.sort(np.where(used, values, np.inf))[np.arange(len(used)), used.sum(1) // 2]


def _response(
    events: Events, rows: np.ndarray, free: np.ndarray, weights: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """How the coefficients follow each trace's shift, (events, 8, traces): (Jᵀ·W·G·J)⁻¹·Jᵀ·W."""
    scale = (natural_scales(events.theta.T).T * free)[:, None]
    scaled = (rows * scale * weights[..., None]).swapaxes(1, 2)
    normal = scaled @ (rows * scale * gains[..., None])
    ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY**2
    return np.linalg.inv(normal + ridge * np.eye(8)) @ scaled * scale.swapaxes(1, 2)


class Curve(NamedTuple):
    """One event, as the kernels take it."""

    rows: AnyArray
    offset: AnyArray
    correction: AnyArray
    theta: AnyArray
    free: AnyArray
    trust: AnyArray  # each trace's weight, which is zero unless it is used

    def times(self, theta: AnyArray) -> Array:
        return times_at(theta, self.offset) + self.correction

    def moves(self, theta: AnyArray) -> tuple[Array, Array]:
        """A modest change of each free coefficient but t0, and what each does to the times."""
        scale = natural_scales(theta) * self.free * (np.arange(8) != T0)
        return scale, jax.jacfwd(self.times)(theta) * scale[None]


def _semblance_of(windows: AnyArray, used: AnyArray) -> Array:
    """S = Σt (Σi a)² / (N·Σt Σi a²), for amplitudes a (traces, lags) on the N used traces.

    After Neidell and Taner (1971), with a floor under the energy so that silence scores zero.
    """
    windows, fold = jnp.where(used[:, None], windows, 0), used.sum()
    energy = (windows**2).sum() + QUIET * fold * windows.shape[1]
    return (windows.sum(0) ** 2).sum() / jnp.maximum(fold * energy, QUIET)


def semblances(
    traces: Traces, rows: AnyArray, curves: Array, window: float, used: AnyArray
) -> Array:
    """Along each of some curves (curves, traces), from every other lag of a window."""

    def along(times: Array) -> Array:
        windows = traces.at(times[:, None] + window * LAGS[None, ::2], rows)
        return _semblance_of(jax.lax.optimization_barrier(windows), used)

    return jax.vmap(along)(curves)


@compiled("draws", tuned=False)
def best_of_many(traces: Traces, window: float, period: float, draws: int, curves: Curve) -> Array:
    """A random search, by changes that move each curve by up to about a period."""
    normal = np.random.default_rng(0).standard_normal((8, draws)) * np.linspace(0, 1, draws) ** 0.5

    def best(curve: Curve) -> Array:
        (scale, moves), used = curve.moves(curve.theta), curve.trust > 0
        phases = used[:, None] * moves * jnp.sqrt(curve.free.sum() - 1) / (0.6 * period)
        changes = scale[:, None] * (_inverse_root(phases.T @ phases / used.sum()) @ normal)
        trials = curve.theta[None] + changes.T
        scores = semblances(traces, curve.rows, jax.vmap(curve.times)(trials), window, used)
        return trials[jnp.where(is_real(trials.T), scores, -1).argmax()]

    return jax.vmap(best)(curves)


def _inverse_root(matrix: AnyArray) -> Array:
    """R with R·Rᵀ = (I + matrix)⁻¹, by Gram-Schmidt. Batched LAPACK can hang."""
    metric = matrix + jnp.eye(len(matrix))

    def orthogonalized(k: Array, root: Array) -> Array:
        column = root[:, k] / jnp.sqrt(root[:, k] @ metric @ root[:, k])
        later = (column @ metric @ root) * (jnp.arange(len(root)) > k)
        return (root - jnp.outer(column, later)).at[:, k].set(column)

    return jax.lax.fori_loop(0, len(matrix), orthogonalized, jnp.eye(len(matrix)))


@compiled()
def aligned(traces: Traces, window: float, period: float, hold_t0: bool, curves: Curve) -> dict:
    """Gauss-Newton steps on the traces' delays, and then the fields of `Events` that they give."""
    return jax.vmap(partial(_aligned, traces, window, period, hold_t0))(curves)


def _aligned(traces: Traces, window: float, period: float, hold_t0: bool, curve: Curve) -> dict:
    used, step = curve.trust > 0, window * (LAGS[1] - LAGS[0])

    def along(theta: AnyArray, lags: AnyArray) -> Array:
        found = traces.at(curve.times(theta)[:, None] + lags[None], curve.rows)
        return jax.lax.optimization_barrier(found).astype(float)

    def mean(values: Array, weight: AnyArray) -> Array:
        return (weight[:, None] * values).sum(0) / weight.sum()

    def improved(state: tuple) -> tuple:
        theta, _, count = state
        windows, (scale, moves) = along(theta, window * LAGS), curve.moves(theta)
        found = match(windows, stack := mean(windows, curve.trust), step)
        height = jnp.linalg.norm(stack) + TINY
        counted = curve.trust * _true_gains(found, used)
        weight = jnp.maximum(counted * found.gain / height, curve.trust / 4)
        # A delay that all traces share leaves the semblance alone.
        phases = found.frequency * (moves - mean(moves, weight)[None])
        normal = (phases[:, :, None] * (weight[:, None] * phases)[:, None]).sum(0)
        pull = (phases * (counted * found.quadrature / height)[:, None]).sum(0)
        change = solve_positive(normal + 1e-4 * used.sum() * jnp.eye(8), pull[:, None])[:, 0]
        size = jnp.abs(used * (phases * change[None]).sum(1)).max()
        moved = theta + scale * change / jnp.maximum(jnp.maximum(size, jnp.abs(change).max()), 1)
        return jnp.where(sound := is_real(moved), moved, theta), size * sound, count + 1

    first = curve.theta, jnp.ones(()), 0
    theta = jax.lax.while_loop(lambda s: (s[1] > SETTLED) & (s[2] < 12), improved, first)[0]

    windows, weight = along(theta, window * LAGS), 1.0 * used
    found = match(windows, stack := mean(windows, weight), step)
    gains = found.gain / (height := jnp.linalg.norm(stack) + TINY)
    # The stack's own noise adds to its slope, but does not help to align anything.
    rest = jnp.gradient(windows - gains[:, None] * stack[None], axis=1) / step
    noisy = mean(rest**2, weight).sum() / used.sum() / (height * found.frequency + TINY) ** 2
    shifts = found.error(height * jnp.maximum(1 - noisy, 0.1), found.quadrature)
    wavelet = mean(along(theta, period * WAVELET_LAGS), weight)
    late, jacobian = period * _centre(wavelet), jax.jacfwd(curve.times)(theta)

    # The change that makes the whole curve later by that much.
    scale = natural_scales(theta) * curve.free * (np.arange(8) != PHI)
    rows = used[:, None] * jacobian * scale[None] / period
    normal = (rows[:, :, None] * rows[:, None]).sum(0) + 1e-10 * jnp.eye(8)
    moved = theta + scale * solve_positive(normal, rows.sum(0)[:, None])[:, 0] * late / period
    theta = jnp.where(jnp.logical_not(hold_t0) & (moved[T0] > 0) & is_real(moved), moved, theta)
    return dict(
        theta=theta, times=curve.times(theta), jacobian=jacobian, gains=gains, shifts=shifts,
        semblance=_semblance_of(windows, used), power=(stack**2).mean(), peak=late, wavelet=wavelet,
        weights=curve.trust * _true_gains(found, used),
    )  # fmt: skip


def _true_gains(found: Match, used: AnyArray) -> Array:
    """Over their mean, and drawn towards it as far as noise explains their scatter."""
    # Delays add to the quadratures, and changes of shape to the rest, so the smaller is the noise.
    noise = jnp.minimum(found.quadrature.var(where=used), found.rest.mean(where=used))
    share = jnp.maximum(1 - noise / (found.gain.var(where=used) + TINY), 0)
    return jnp.maximum(1 + share * (found.gain / (found.gain.mean(where=used) + TINY) - 1), 0)


def _centre(wavelet: Array) -> AnyArray:
    """In periods: where a Ricker wavelet of either sign fits best, within 0.6 of the middle."""
    centres = np.linspace(-0.6, 0.6, 25)
    phase = (np.pi * (WAVELET_LAGS[None] - centres[:, None])) ** 2
    return peak(jnp.abs(((1 - 2 * phase) * np.exp(-phase) * wavelet[None]).sum(1)), centres)
