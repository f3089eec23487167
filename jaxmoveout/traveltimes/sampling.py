"""How wrong a time surface may be between its traces, and what that does to a shared leg.

Where the traces are too few, surfaces that fit them equally well differ between them. So each
fit has alternatives, and their departures from it stand for its error.

A *time surface* is a smooth function fitted to one event's times, and ``ends`` are rows of sx, sy,
rx and ry in km. Two rays share a leg if they leave one surface point with the same slope of time. A
trace's two *partners* are the rays of another event that share its source's and its receiver's leg.
A partner's *near* end is that point, and its *far* end is found by matching the slope.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.numerics.status import Status
from jaxmoveout.traveltimes.time_surface import SurfaceFit, TimeSurface, fit_surface

COARSE = Status.COARSE_SAMPLING.label
FEW_COARSE = 0.01  # of an event's times; noise alone can lift so many just over the limit
HARMLESS_ERROR = 1e-3  # s: a smaller error of interpolation is never reported
NOISE_MULTIPLE = 3.0  # a smaller error is lost among those that the noise causes
# With few traces to spare, a misfit may be the surface's fault, so little of it passes for noise.
FEW_DEGREES_OF_FREEDOM = 30  # the number of equations less that of terms
PRESUMED_NOISE = 1e-3  # s: the most that then counts as noise
# The factor on an alternative surface's length. A shorter one mostly fits as well, a longer worse.
ALTERNATIVE_STRETCH = 0.7
STEP = 1e-4  # km, for differences of slopes


class Interpolation(NamedTuple):
    """One event's time surface, with alternative surfaces that show its error between the
    traces.
    """

    fit: SurfaceFit
    alternatives: tuple[TimeSurface, ...]
    noise: float  # s

    def slope_errors(self, ends: np.ndarray) -> np.ndarray:
        """How far each alternative's slopes are from the fit's, at ends (traces, 4).

        The result is (alternatives, 2·traces, 2) in s/km, with the sources' slopes first.
        """
        errors = np.array(
            [surface.slopes(ends) for surface in self.alternatives]
        ) - self.fit.slopes(ends)
        return np.concatenate([errors[..., :2], errors[..., 2:]], axis=1)

    @property
    def misfit(self) -> float:
        """What the surface misses at the traces themselves, beyond their noise, in s."""
        return float(np.sqrt(max(self.fit.rms**2 - self.noise**2, 0.0)))


class LegErrors(NamedTuple):
    """The errors that interpolation causes in a trace's two partners, the events that share its
    legs.

    Each field is (alternatives, traces) in s, summed over the two partners.
    """

    time: np.ndarray  # of the partners' own times
    drift: np.ndarray  # K·d², where wrong slopes move a far end by d, and K is the curvature

    def combined(self, time_share: float, drift_share: float | np.ndarray) -> np.ndarray:
        """The rms over the alternatives of a weighted sum of both errors, (traces,) in s.

        ``time_share`` is the weight of `time`, and ``drift_share`` that of `drift`.
        """
        return np.sqrt(((time_share * self.time + drift_share * self.drift) ** 2).mean(0))


def interpolate(table: Table, *, pure: bool, lateral: bool = True) -> Interpolation:
    """Fit a time surface to one event, as `fit_surface` does, with two alternatives to it.

    One has the next higher degree, and one a shorter length scale for the offset. A ``pure`` mode
    is even in the offset, and unless ``lateral`` the midpoint is taken not to matter. The noise is
    the rms of `sigma_time`, or else what the misfit shows of it.
    """
    fit = fit_surface(table, pure=pure, lateral=lateral)
    stretched = fit_surface(table, pure=pure, lateral=lateral, stretch=ALTERNATIVE_STRETCH)
    noise = float(np.sqrt(np.mean(np.square(table.get("sigma_time", np.nan)))))
    if np.isnan(noise):
        noise = fit.rms if fit.freedom > FEW_DEGREES_OF_FREEDOM else min(fit.rms, PRESUMED_NOISE)
    return Interpolation(fit, (fit.richer, stretched.surface), noise)


def leg_errors(
    event: Interpolation, partners: np.ndarray, slope_errors: np.ndarray | None = None
) -> LegErrors:
    """The errors that interpolating an ``event`` causes in the partners found on its surface.

    ``partners`` (2·traces, 4) holds their near and far ends, first for the sources and then for the
    receivers.

    By Fermat's principle a wrong slope costs nothing at first order: it gives a right time for
    another pair of ends. What is left grows as the square of the distance that the far end moves.
    `slope_errors` are those of the given slopes, as from `Interpolation.slope_errors`.

    Returns the errors of the partners' times and those from the moves of their far ends, in s, for
    each alternative surface and summed over each trace's two partners.
    """
    fit = event.fit
    count = len(partners)
    axes = fit.surface.axes[: 2 - fit.on_line]

    def near_slope(ends: np.ndarray) -> np.ndarray:
        return fit.slopes(ends)[:, :2] @ axes.T

    # How the slope at the near end answers a move of the far one, (2·traces, axes, axes).
    moved = [near_slope(partners + STEP * np.r_[0, 0, axis]) for axis in axes]
    response = (np.stack(moved, -1) - near_slope(partners)[..., None]) / STEP
    curvature = np.quantile(np.abs(response[:, 0, 0]), 0.9)  # about that at zero offset
    inverse = np.linalg.pinv(response)

    def drift(errors: np.ndarray) -> np.ndarray:
        """K·d² in s, for the distance d by which these errors of slope move each far end."""
        return curvature * (np.einsum("nij,rnj->rni", inverse, errors @ axes.T) ** 2).sum(-1)

    drifts = drift(event.slope_errors(partners)[:, :count])
    if slope_errors is not None:
        drifts += drift(slope_errors)
    times = np.array(
        [surface.times(partners) for surface in event.alternatives]
    ) - fit.surface.times(partners)
    time, drifts = (
        errors.reshape(len(event.alternatives), 2, -1).sum(1) for errors in (times, drifts)
    )
    return LegErrors(np.hypot(time, event.misfit), drifts)


def tolerance(*events: Interpolation) -> float:
    """The error of interpolation, in s, above which the sampling is too coarse.

    It is `NOISE_MULTIPLE` times the events' noise, added in quadrature, but at least
    `HARMLESS_ERROR`.
    """
    noise = np.linalg.norm([event.noise for event in events])
    return max(HARMLESS_ERROR, NOISE_MULTIPLE * float(noise))


def error_size(errors: np.ndarray) -> str:
    """The median and the largest of some errors (s), in words and in ms, for a warning."""
    typical, worst = (float(f"{1000 * error:.2g}") for error in (np.median(errors), errors.max()))
    return f"about {typical:g} ms" + f", and up to {worst:g} ms" * (worst > typical)
