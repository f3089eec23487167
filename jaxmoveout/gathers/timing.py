"""How late each of some nearly aligned traces is, against the wavelet that they share.

Scans, fits to traces and the resorting of converted waves all time their traces here. A trace a
holds the wavelet w, which has unit energy, with a gain g and a small delay τ:

    a(t) = g·w(t − τ) + noise ≈ g·w − g·τ·w′ + noise

Projecting a on w gives g. Projecting it on −w′/ω, with ω = |w′|, gives the quadrature q = g·ω·τ.
So where noise scatters q by s,

    τ = q/(g·ω) ± s/(g·ω)

With real traces the phase times them. With analytic ones a complex gain takes up the phase, and the
envelope is left. That is less sharp, but stays right near a polarity reversal or a critical angle.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, namespace

TINY = 1e-30  # keeps a denominator from being zero


class Match(NamedTuple):
    """Traces projected on a wavelet and its derivative. All but ``frequency`` are (traces,)."""

    gain: AnyArray  # g
    quadrature: AnyArray  # q
    rest: AnyArray  # the energy that neither projection explains
    frequency: AnyArray  # ω: the rms angular frequency of the wavelet, or of its envelope

    def delay(self, expected: Number, noise: Number) -> AnyArray:
        """The delay τ of each real trace, given its ``expected`` gain and the ``noise`` s in q.

        At a low SNR a trace's own phase is erratic. Adding some of the expected wavelet to the
        trace keeps the estimate linear in q.
        """
        added = np.maximum(3 * noise / expected - 1, 0)
        phase = np.arctan2(self.quadrature, self.gain + added * expected)
        return (1 + added) * phase / self.frequency

    def error(self, gain: Number, noise: Number) -> AnyArray:
        """The standard deviation s/(g·ω) of τ. With q in place of s, it is the delay."""
        return noise / (gain * self.frequency + TINY)


def project_on_wavelet(windows: AnyArray, wavelet: AnyArray, step: Number) -> Match:
    """Project windows (traces, lags) on a wavelet (lags,) and on its derivative, to give g and q.

    The wavelet may have any amplitude. ``step`` is the time between lags, and sets the unit of τ.
    """
    xp = namespace(windows, wavelet)
    wavelet = wavelet / (xp.linalg.norm(wavelet) + TINY)
    # One more sample at each end, on a parabola, makes every difference one of second order.
    first, last = (3 * end[:1] - 3 * end[1:2] + end[2:3] for end in (wavelet, wavelet[::-1]))
    longer = xp.concatenate([first, wavelet, last])
    slope = (longer[2:] - longer[:-2]) / 2
    slope = slope - (wavelet.conj() * slope).sum() * wavelet
    size = xp.linalg.norm(slope) + TINY
    gain, quadrature = ((windows * basis.conj()[None]).sum(1) for basis in (wavelet, -slope / size))
    rest = (xp.abs(windows) ** 2).sum(1) - xp.abs(gain) ** 2 - xp.abs(quadrature) ** 2
    return Match(gain, quadrature, xp.maximum(rest, 0), size / step)


def peak(values: AnyArray, places: np.ndarray) -> AnyArray:
    """Where sampled values peak, from a parabola through the highest and its two neighbours.

    ``places`` are the samples' evenly spaced positions.
    """
    xp = namespace(values)
    top = xp.clip(values.argmax(), 1, len(values) - 2)
    before, at, after = values[top - 1], values[top], values[top + 1]
    shift = (after - before) / (2 * xp.maximum(2 * at - before - after, TINY))
    return places[0] + (top + xp.clip(shift, -1, 1)) * (places[1] - places[0])
