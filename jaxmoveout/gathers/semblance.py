"""Hyperbolic semblance at every time and velocity.

Gathers that share their offsets share the places at which their traces are read. So they are
stacked side by side, and each lookup reads one run of memory for all of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.gathers.conditioning import band_of
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import gathers_side_by_side

T = TypeVar("T")
ENERGY_FLOOR = 1e-5  # of the gather's mean power: it keeps silent traces from having any semblance
FEWEST_COMPARED = 3  # traces: one or two are always alike
TRACES_AT_ONCE = 8  # that are added to the running sums


class GatherGroup(NamedTuple):
    """Gathers with the same offsets and time axis, in float32. Times count in samples."""

    data: AnyArray  # (traces, samples + 2, gathers), ending in the zeros that muted times read
    live: AnyArray  # (traces, gathers): 1 for a live trace, and 0 for a dead one
    distance: AnyArray  # (traces,): the offset in km divided by dt
    first: AnyArray  # the time of the first sample


class Panel(NamedTuple):
    """Semblance and related sums along hyperbolas. Each array is (velocities, times, gathers)."""

    semblance: Array
    power: Array  # of the mean trace, over the window
    fold: Array  # traces that the mute leaves
    stack: Array  # the sum of the traces, divided by the rms that it would have in pure noise


def semblance(
    gather: Gather | Sequence[Gather],
    velocities: ArrayLike,
    *,
    window: float | None = None,
    stretch: float = 1.5,
) -> Array:
    """A velocity spectrum: semblance along hyperbolas, at every time and NMO velocity.

        S(V, t0) = Σ_t (Σ_i a_i)² / Σ_t (N·Σ_i a_i²),    a_i read at √(t² + x_i²/V²)

    The inner sums are over the N traces that are not muted, with offsets x_i, and the outer ones
    over a window of times t about t0 (Neidell and Taner, 1971). S is near 1 where the traces agree,
    and about 1/N in noise. Where the mute leaves under three traces it is zero. To pick events, use
    `scan`.

    Args:
        gather: A CMP gather with no NMO correction, or a sequence of them with one number of
            samples. Gathers that have the same offsets are several times as fast together.
        velocities: The NMO velocities to try (velocities,), in km/s.
        window: The window's length, in s. By default it is one dominant period.
        stretch: Samples that NMO correction would stretch by more than this factor are muted.

    Returns:
        The semblance (velocities, samples), from 0 to 1, at the gather's `times`. For a sequence it
            is (gathers, velocities, samples).
    """
    check_window(window, stretch)
    gathers = [gather] if isinstance(gather, Gather) else list(gather)
    if len({(each.data.shape[1], each.dt) for each in gathers}) != 1:
        raise InputError("semblance needs gathers with one sample interval and number of samples")
    half = half_window(window or band_of(gathers).period, gathers[0].dt)
    trials = np.atleast_1d(np.asarray(velocities, np.float32))
    spectra = panels(lambda group: _semblance(group, trials, stretch, half), gathers, scaled=True)
    return jnp.asarray(spectra[0] if isinstance(gather, Gather) else spectra)


def check_window(window: float | None, stretch: float) -> None:
    """Raise `InputError` if the semblance window (s) or the stretch limit is out of range."""
    if not (window is None or 0 < window < 1):
        raise InputError(f"the window must be in seconds, between 0 and 1, not {window:g}")
    if not stretch > 1:
        raise InputError(f"the stretch limit is a factor above 1, such as 1.5, not {stretch:g}")


def half_window(window: float, dt: float) -> int:
    """Half a window in samples, rounded to a power of √2, since each size compiles a program."""
    return int(np.round(np.sqrt(2) ** np.round(2 * np.log2(max(window / dt / 2, 1)))))


def panels(
    program: Callable[[GatherGroup], T], gathers: Sequence[Gather], scaled: bool, slack: float = 0.0
) -> T:
    """Run a panel ``program`` on groups of like gathers, and return its arrays by gather.

    Offsets that differ by less than ``slack`` km count as the same. If ``scaled``, each gather is
    first scaled to an rms of 1.
    """
    groups = list(_groups(gathers, slack))
    results = [program(_side_by_side([gathers[k] for k in group], scaled)) for group in groups]

    def in_order(*parts: Array) -> np.ndarray:
        whole = np.empty((len(gathers), *parts[0].shape[1:]), parts[0].dtype)
        for members, part in zip(groups, parts, strict=True):
            whole[members] = np.asarray(part)[: len(members)]
        return whole

    return jax.tree.map(in_order, *results)


def _groups(gathers: Sequence[Gather], slack: float) -> Iterator[list[int]]:
    """Yield the indices of gathers that share their offsets and delay, a batch at a time.

    A group of two is split, since two are faster apart than in a batch padded with blanks.
    """
    by_shape: dict[tuple, list[tuple[np.ndarray, list[int]]]] = {}
    for index, gather in enumerate(gathers):
        distance = np.sort(gather.distance)
        similar = by_shape.setdefault((len(gather.data), gather.delay), [])
        near = (members for other, members in similar if (np.abs(other - distance) <= slack).all())
        if (members := next(near, None)) is None:
            similar.append((distance, members := []))
        members.append(index)
    for _, members in (group for similar in by_shape.values() for group in similar):
        count = -(-len(members) // gathers_side_by_side()) if len(members) > 2 else len(members)
        yield from (batch.tolist() for batch in np.array_split(members, count))


def _side_by_side(gathers: list[Gather], scaled: bool) -> GatherGroup:
    """Pack gathers with the same offsets into one padded `GatherGroup`, from near to far.

    If ``scaled``, each gather's live traces are scaled together to an rms of 1.
    """
    (count, samples), dt = gathers[0].data.shape, gathers[0].dt
    shape = 1 if len(gathers) == 1 else gathers_side_by_side(), padded_count(count, 16)
    data, distance = np.zeros((*shape, samples + 2), np.float32), np.zeros(shape[1], np.float32)
    distance[:count] = np.sort(gathers[0].distance) / dt
    for traces, gather in zip(data, gathers, strict=False):
        traces[:count, :samples] = gather.data[np.argsort(gather.distance, kind="stable")]
        if scaled and (live := traces.any(1).sum()):
            traces /= np.abs(traces).max()
            traces /= np.sqrt(np.einsum("ij,ij", traces, traces) / (live * samples))
    first = np.asarray(gathers[0].delay / dt, np.float32)
    return GatherGroup(
        data.transpose(1, 2, 0), np.array(data.any(2).T, np.float32), distance, first
    )


@compiled("half", tuned=False)  # lookups run three times as fast with XLA's own settings
def _semblance(group: GatherGroup, velocities: AnyArray, stretch: float, half: int) -> Array:
    """The semblance (gathers, velocities, times) of a group of gathers, as a compiled program.

    ``velocities`` are in km/s, ``stretch`` is the mute in t/t0, and ``half`` is half the window in
    samples.
    """
    return jnp.moveaxis(panel(group, velocities, stretch, half).semblance, -1, 0)


def panel(
    group: GatherGroup, velocities: AnyArray, stretch: float, half: int, step: int = 1
) -> Panel:
    """Compute a group's `Panel` at every ``step``-th sample, over a window of 2·``half`` + 1 steps.

    ``velocities`` are in km/s, and samples with t/t0 above ``stretch`` are muted. Samples are
    interpolated linearly, which is fastest. `semblance` gives the equation.
    """
    float32 = jnp.float32
    count, width, gathers = group.data.shape
    t0 = group.first + jnp.arange(0, width - 2, step, dtype=float32)
    limit = jnp.minimum(t0 * jnp.asarray(stretch, float32), group.first + width - 3)
    samples = jnp.reshape(group.data, (-1, gathers))
    rows = width * jnp.arange(count, dtype=jnp.int32)

    def added(sums: Array, lookups: tuple[Array, Array]) -> tuple[Array, None]:
        """Add the amplitudes a of a few traces to the running sums Σa and Σa².

        The sums are the parts of one complex number, or XLA would look up each a twice.
        """
        values = []
        for index, fraction in zip(*lookups, strict=True):
            options: dict = dict(mode="promise_in_bounds", wrap_negative_indices=False)
            low, high = (samples.at[index + k].get(**options) for k in (0, 1))
            values.append(low + fraction[:, None] * (high - low))
        return sums + jax.lax.complex(sum(values), sum(value * value for value in values)), None

    def at_velocity(velocity: Array) -> Panel:
        """The panel's arrays (times, gathers) at one NMO velocity."""
        time = jnp.sqrt(t0[None] ** 2 + (group.distance[:, None] / velocity) ** 2)
        kept = time <= limit[None]
        position = jnp.where(kept, time - group.first, width - 2)
        whole, shape = position.astype(jnp.int32), (-1, TRACES_AT_ONCE, len(t0))
        lookups = (whole + rows[:, None]).reshape(shape), (position - whole).reshape(shape)
        sums = jax.lax.scan(added, jnp.zeros((len(t0), gathers), jnp.complex64), lookups)[0]
        # Traces run from near to far, so the mute leaves the first so many.
        fold = jnp.pad(jnp.cumsum(group.live, 0), [(1, 0), (0, 0)])[kept.sum(0)]
        stack, energy = sums.real, sums.imag + ENERGY_FLOOR * fold
        coherent = _window_sum(stack * stack, half)
        enough = fold >= jnp.minimum(FEWEST_COMPARED, group.live.sum(0))[None]
        return Panel(
            enough * coherent / jnp.maximum(_window_sum(fold * energy, half), ENERGY_FLOOR),
            coherent / jnp.maximum(_window_sum(fold * fold, half), 1),
            fold,
            stack / jnp.sqrt(_window_sum(energy, half) / (2 * half + 1) + ENERGY_FLOOR),
        )

    return jax.lax.map(at_velocity, velocities)


def _window_sum(values: Array, half: int) -> Array:
    """The running sum over 2·``half`` + 1 samples along the first axis, padded with zeros."""
    padded, count = jnp.pad(values, [(half, half), (0, 0)]), len(values)
    # The barrier keeps XLA from computing the values anew for each term of the sum.
    padded = jax.lax.optimization_barrier(padded)
    return sum((padded[k : k + count] for k in range(1, 2 * half + 1)), padded[:count])
