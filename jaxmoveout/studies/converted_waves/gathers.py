"""One PS event on CMP, CCP and RTM gathers (Figure 3), and velocities measured on the last.

A CCP gather has a common conversion point. An RTM gather is resorted to a traveltime minimum about
one source-receiver pair. The paper is Tsvankin and Grechka's.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper says only that ε and δ are moderate.
MODEL = jm.Model(
    [
        jm.Layer(jm.TI(1.8, 0.8, 0.1, 0.05), jm.Plane(0.5)),
        jm.Layer(jm.TI(2.3, 1.15, 0.2, 0.1), jm.Plane(1.2, 20.0, 0.0)),
    ]
)
MIDPOINTS = np.arange(-32, 33) * 0.025  # km
OFFSETS = np.arange(-34, 35) * 0.05  # km
PAIR_OFFSETS = np.arange(-3, 4) * 0.25  # km, of the pairs about which RTM gathers are built
SHOWN_OFFSET = 0.25  # km, of the pair in the figure
BIN = 0.025  # km, the width of a CCP bin
NOISE = 0.2  # rms, as a fraction of the wavelet's height
HALF_SPREAD = 0.6  # km of offset to each side, over which the gathers are compared


class SortedGather(NamedTuple):
    """A CMP, CCP or RTM gather of the PS event, with the true ray of each trace."""

    name: str
    gather: jm.Gather
    rays: jm.Times
    middle: float  # the offset about which symmetry is judged

    @property
    def offsets(self) -> np.ndarray:
        return self.gather.offset[:, 0]


def resorted_gathers(realizations: int) -> Iterator[Report]:
    """Tsvankin and Grechka, Figure 3: PS traces on CMP, CCP and RTM gathers, and RTM velocities."""
    line = _line(noise=0.0)
    rtm = jm.resort_rtm(line, _pairs(), progress=False)
    shown = rtm[int(np.abs(PAIR_OFFSETS - SHOWN_OFFSET).argmin())]
    yield _three_sortings(line, shown)
    yield _velocities(rtm, jm.resort_rtm(_line(NOISE), _pairs(), progress=False))


def _line(noise: float) -> list[jm.Gather]:
    """Synthetic PS gathers at all midpoints. ``noise`` is an rms, where the wavelet's peak is 1."""
    return [
        jm.synthetic_gather(MODEL, OFFSETS, x, up="SV", dt=0.004, noise=noise, cdp=cdp)
        for cdp, x in enumerate(MIDPOINTS.tolist(), 1)
    ]


def _pairs() -> jm.Table:
    """The source-receiver pairs about which RTM gathers are built, as a times table.

    Only the time at zero offset is given, and that roughly.
    """
    half, time = PAIR_OFFSETS / 2, np.where(PAIR_OFFSETS == 0, 1.7, np.nan)
    return jm.Table(sx=-half, sy=0.0, rx=half, ry=0.0, reflector=2, time=time)


def _rays(gather: jm.Gather) -> jm.Times:
    """The true PS ray of each trace of a gather."""
    centre = np.array([gather.x, gather.y]) if gather.midpoints is None else gather.midpoints
    return jm.two_point(MODEL, centre - gather.offset / 2, centre + gather.offset / 2, 2, "P", "SV")


def _three_sortings(line: list[jm.Gather], rtm: jm.Gather) -> Report:
    """Report the moveout's asymmetry and the conversion points' dispersal on three gathers.

    They are the central CMP gather of the ``line``, the CCP gather at its zero-offset conversion
    point, and ``rtm``. Asymmetry (ms) is the time `HALF_SPREAD` beyond a gather's middle offset,
    less the time as far before it. Dispersal (m) is the range in x of the conversion points between
    the two.
    """
    cmp = line[len(line) // 2]
    normal_point = float(_rays(cmp).point[len(OFFSETS) // 2, 0])
    ccp = min(jm.resort_ccp(line, MODEL, 2, BIN), key=lambda gather: abs(gather.x - normal_point))
    sortings = [
        SortedGather("CMP", cmp, _rays(cmp), 0.0),
        SortedGather("CCP", ccp, _rays(ccp), 0.0),
        SortedGather("RTM", rtm, _rays(rtm), SHOWN_OFFSET),
    ]
    rows = []
    for sorting in sortings:
        from_middle = sorting.offsets - sorting.middle
        time = np.asarray(sorting.rays.time)
        near = np.abs(from_middle) <= HALF_SPREAD + 1e-9
        curve = np.polynomial.Polynomial.fit(from_middle, time, 6)
        asymmetry = 1000 * (curve(HALF_SPREAD) - curve(-HALF_SPREAD))
        dispersal = 1000 * np.ptp(np.asarray(sorting.rays.point)[near, 0])
        rows.append((sorting.name, f"{sorting.middle:.2f}", f"{asymmetry:.0f}", f"{dispersal:.0f}"))
    header = ["gather", "middle offset (km)", "asymmetry (ms)", "dispersal (m)"]
    notes = [
        f"Asymmetry is the time {HALF_SPREAD:g} km of offset beyond the middle, less that "
        f"{HALF_SPREAD:g} km before it. "
        "Dispersal is the horizontal range of the conversion points between the two.",
        f"The paper gives no model, so this is ours: two VTI layers over a dip of 20°, with CCP "
        f"bins of {1000 * BIN:g} m from the true model.",
        "We model no amplitudes, so the paper's faint branch and polarity reversal are absent.",
    ]
    figures = {"converted-gathers": _figure_3(sortings)}
    return Report("One PS event in three sortings", header, rows, notes, figures)


def _velocities(clean: list[jm.Gather], noisy: list[jm.Gather]) -> Report:
    """Report the velocities scanned on clean and noisy RTM gathers, beside the model's."""
    measured, in_noise = jm.scan(clean, progress=False), jm.scan(noisy, progress=False)
    predicted = jm.predict(MODEL, measured)["vrtm"]
    error = 100 * (measured["vrtm"] / predicted - 1)
    rows = [
        (
            f"{offset:.2f}",
            f"{predicted[k]:.3f}",
            f"{measured['vrtm'][k]:.3f}",
            f"{in_noise['vrtm'][k]:.3f} ± {in_noise['sigma_vrtm'][k]:.3f}",
            f"{_hyperbolic_velocity(clean[k], offset):.3f}",
        )
        for k, offset in enumerate(PAIR_OFFSETS)
    ]
    misses = np.abs(in_noise["vrtm"] - predicted) / in_noise["sigma_vrtm"]
    header = ["offset (km)", "predicted", "measured", f"with noise {NOISE:g}", "plain hyperbola"]
    notes = [
        f"Without noise the largest error is {np.abs(error).max():.2f} %. With noise, whose rms is "
        f"{NOISE:g} of the wavelet's height, it is {misses.max():.1f} standard deviations.",
        "The last column fits a hyperbola to exact times over the whole gather. It shows the bias "
        "of a finite spread, which scan avoids by fitting higher terms too.",
    ]
    return Report("RTM velocities measured on resorted traces (km/s)", header, rows, notes)


def _hyperbolic_velocity(gather: jm.Gather, middle: float) -> float:
    """The V (km/s) of t² = t0² + (x − middle)²/V², fitted to a gather's exact times."""
    from_middle, time = gather.offset[:, 0] - middle, np.asarray(_rays(gather).time)
    return float(np.polyfit(from_middle**2, time**2, 1)[0] ** -0.5)


def _figure_3(sortings: list[SortedGather]) -> "Figure":
    """Plot each gather's rays above its traces, as in the paper's Figure 3."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 3, figsize=(13, 8), layout="constrained", sharey="row")
    for sorting, (above, below) in zip(sortings, axes.T, strict=True):
        _section(above, sorting)
        _wiggles(below, sorting)
    for ax in axes[:, 1:].flat:
        ax.set_ylabel("")
    return figure


def _section(ax: "Axes", sorting: SortedGather) -> None:
    """Draw the model, and the P and SV legs of 13 of a gather's rays."""
    jm.plot.section(MODEL, ax=ax)
    wanted = np.linspace(sorting.offsets.min(), sorting.offsets.max(), 13)
    paths = np.asarray(sorting.rays.path)[np.abs(sorting.offsets - wanted[:, None]).argmin(1)]
    turn = paths.shape[1] // 2
    down = ax.plot(*paths[:, : turn + 1, ::2].T, color="C0", lw=0.8)
    up = ax.plot(*paths[:, turn:, ::2].T, color="C1", lw=0.8)
    ax.legend([down[0], up[0]], ["P down", "SV up"], loc="lower left")
    ax.set(title=f"{sorting.name} gather", xlabel="x (km)", xlim=(-1.5, 1.5), ylim=(1.5, -0.05))


def _wiggles(ax: "Axes", sorting: SortedGather) -> None:
    """Draw a gather's traces as wiggles, one for each 50 m of offset."""
    times = sorting.gather.times
    rows = np.unique(np.round(sorting.offsets / 0.05), return_index=True)[1]
    for offset, trace in zip(sorting.offsets[rows], sorting.gather.data[rows], strict=True):
        ax.plot(offset + 0.06 * trace, times, "k", lw=0.5)
        ax.fill_betweenx(times, offset, offset + 0.06 * np.maximum(trace, 0), color="k", lw=0)
    ax.axvline(sorting.middle, color="C3", ls="--", lw=1)
    ax.set(xlabel="offset (km)", ylabel="time (s)", xlim=(-1.8, 1.8), ylim=(2.2, 1.6))
