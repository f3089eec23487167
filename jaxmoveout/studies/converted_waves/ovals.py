"""The RTM velocity against azimuth: an oval, which in one case is an ellipse.

The RTM velocity is the NMO velocity of a converted wave on a gather resorted to a traveltime
minimum.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.converted_waves.inversions import one_layer
from jaxmoveout.studies.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AZIMUTHS = np.arange(1.0, 360.0, 2.0)  # these miss the strike, where the slopes cancel


class Oval(NamedTuple):
    """The RTM velocity (km/s) at each of `AZIMUTHS`, and that of the ellipse that fits it best."""

    name: str
    velocity: np.ndarray
    ellipse: np.ndarray


def oval(realizations: int) -> Iterator[Report]:
    """Tsvankin and Grechka: the RTM velocity against azimuth is an oval, not always an ellipse."""
    single = one_layer(30.0)
    cover = jm.Layer(jm.TI(1.8, 0.6, 0.1, 0.05), jm.Plane(0.5, 15.0, 90.0))
    ovals = [
        _oval("one layer, zero offset", single, 0.0),
        _oval("two layers, zero offset", jm.Model([cover, *single.layers]), 0.0),
        _oval("one layer, offset 0.5 km", single, 0.5),
    ]
    rows = []
    for case in ovals:
        misfit = 100 * np.abs(case.velocity / case.ellipse - 1)
        speeds = (f"{reduce(case.velocity):.2f}" for reduce in (np.nanmin, np.nanmax))
        departures = (f"{reduce(misfit):.1f} %" for reduce in (np.nanmedian, np.nanmax))
        rows.append((case.name, *speeds, *departures))
    header = ["case", "slowest", "fastest", "median departure", "largest"]
    notes = [
        f"Velocities are in km/s, on {len(AZIMUTHS)} lines through one midpoint, each with the "
        "offset along it. The reflector dips 30° towards +x.",
        "The departure is from the centred ellipse that fits best. The cover of the second case "
        "dips 15° towards +y; it departs most next to the line on which the slopes cancel.",
    ]
    yield Report("The NMO oval", header, rows, notes, {"converted-oval": _figure(ovals)})


def _oval(name: str, model: jm.Model, offset: float) -> Oval:
    """Compute the last reflector's RTM velocity against azimuth, and fit an NMO ellipse to it.

    At each azimuth, source and receiver lie ``offset`` km apart along it, about x = y = 0. The fit
    is by least squares in the logarithm of the velocity. ``name`` labels the case.
    """
    cos, sin = np.cos(np.radians(AZIMUTHS)), np.sin(np.radians(AZIMUTHS))
    half = offset / 2 * np.c_[cos, sin]
    velocity = np.asarray(jm.rtm_velocity(model, -half, half, AZIMUTHS, len(model.layers)))
    terms = np.c_[cos**2, 2 * sin * cos, sin**2]
    known = np.isfinite(velocity)
    # Gauss-Newton steps from a circle, on the logarithm so that fast and slow lines count alike.
    w = np.array([1.0, 0.0, 1.0]) / np.nanmean(velocity) ** 2
    for _ in range(10):
        fitted = terms[known] @ w
        misfit = np.log(fitted * velocity[known] ** 2)
        w -= np.linalg.lstsq(terms[known] / fitted[:, None], misfit)[0]
    return Oval(name, velocity, (terms @ w) ** -0.5)


def _figure(ovals: list[Oval]) -> "Figure":
    """Plot each oval with its best ellipse, in a panel of its own."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        1, len(ovals), figsize=(13, 4.5), layout="constrained", sharex=True, sharey=True
    )
    angle = np.radians(np.r_[AZIMUTHS, AZIMUTHS[0]])
    for ax, case in zip(axes, ovals, strict=True):
        for speed, style, label in (
            (case.velocity, "C0.", "vrtm"),
            (case.ellipse, "C3-", "best ellipse"),
        ):
            closed = np.r_[speed, speed[0]]
            ax.plot(closed * np.cos(angle), closed * np.sin(angle), style, ms=4, lw=1, label=label)
        ax.set(title=case.name.capitalize(), xlabel="velocity, x part (km/s)", aspect="equal")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("velocity, y part (km/s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
