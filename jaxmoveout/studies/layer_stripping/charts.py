"""The figures of the studies of velocity-independent layer stripping (VILS).

The target is the last layer, and the paper is Wang and Tsvankin (2009).
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping.experiments import Experiment
from jaxmoveout.studies.layer_stripping.models import TOP
from jaxmoveout.studies.layer_stripping.processing import METHODS, Method, TargetError
from jaxmoveout.studies.report import axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.container import Container
    from matplotlib.figure import Figure

BAR_WIDTH = 0.26  # of the distance between two tests


def error_bars(
    title: str, tests: Sequence[Experiment], misses: Sequence[Mapping[Method, TargetError]]
) -> "Figure":
    """Plot our errors in η as bars, and the paper's as diamonds on the same lines.

    ``misses`` holds, for each of the ``tests``, each method's error in the target's parameters.
    """
    figure, ax = axes()
    figure.set_size_inches(7.5, 1.8 + 0.6 * len(tests))
    printed = dict(vils=[test.vils.eta for test in tests], dix=[test.dix.eta for test in tests])
    handles: list[Artist | Container] = []
    for index, method in enumerate(METHODS):
        place, colour = np.arange(len(tests)) + BAR_WIDTH * (index - 1), f"C{index}"
        eta = np.array([found[method].eta for found in misses])
        handles.append(ax.barh(place, eta, BAR_WIDTH, color=colour, alpha=0.75, label=method))
        for y in place[np.isnan(eta)]:
            ax.annotate(" no answer", (0, y), color=colour, va="center", size=8, weight="bold")
        if method in printed:
            label = "paper's " + dict(vils="VILS", dix="Dix")[method]
            values = np.array(printed[method], float)
            handles += ax.plot(values, place, "D", c=colour, mec="k", label=label, clip_on=False)
    ax.set_yticks(range(len(tests)), [test.label for test in tests])
    ax.set(xlabel="error in the target's η (no unit)", ylabel="time error", title=title)
    ax.set(xlim=(0, None), ylim=(len(tests) - 0.5, -0.5))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def shared_legs(
    model: jm.Model, target: jm.Times, partners: jm.Times, interval: jm.IntervalTimes
) -> "Figure":
    """Draw a reflection from the target's bottom, and the two from its top that share its legs.

    ``target`` is the first ray, and ``partners`` are the other two. ``interval`` gives the points T
    and R on the target's top, between which VILS finds the time within the target.
    """
    figure, ax = axes()
    figure.set_size_inches(8, 5)
    x = np.linspace(-1.8, 1.8, 100)
    bottoms = [cast(jm.Plane | jm.Polynomial, layer.bottom) for layer in model.layers]
    depths = [jm.interface_depth(bottom, x, 0.0) for bottom in bottoms]
    ax.fill_between(x, 0, depths[1], color="0.94")
    ax.fill_between(x, depths[1], depths[2], color="wheat", alpha=0.6)
    for depth in depths:
        ax.plot(x, depth, color="0.5", lw=0.8)
    ax.text(x[2], 0.9, "overburden", color="0.3")
    ax.text(x[2], 1.15, "target", color="0.3")

    ray, legs = np.asarray(target.path), np.asarray(partners.path)
    inside = ray[TOP:-TOP]
    ax.plot(ray[:, 0], ray[:, 2], "C0", lw=3, label="from the bottom")
    ax.plot(inside[:, 0], inside[:, 2], "C3", lw=3, label="what VILS leaves")
    ax.plot(legs[0, :, 0], legs[0, :, 2], "C1--", lw=1.6, label="from the top, with the same slope")
    ax.plot(legs[1, :, 0], legs[1, :, 2], "C1--", lw=1.6)

    stations = {"s": ray[0], "r": ray[-1], "s′": legs[0, -1], "r′": legs[1, -1]}
    for name, point in stations.items():
        ax.plot(point[0], 0, "kv", clip_on=False)
        ax.text(point[0], -0.06, name, ha="center", size=12)
    for name, point, side in ("T", interval.source, -0.09), ("R", interval.receiver, 0.09):
        ax.plot(point[0], inside[0, 2], "ko", ms=5)
        ax.text(float(point[0]) + side, inside[0, 2] + 0.11, name, ha="center", size=12)
    ax.set(xlabel="x (km)", ylabel="depth (km)", xlim=x[[0, -1]], ylim=(1.8, -0.2), aspect=1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def interval_times(by_vils: Mapping[str, jm.Table], by_rays: Mapping[str, np.ndarray]) -> "Figure":
    """Plot each target's interval times at one CMP against offset, by the target's name.

    Those ``by_vils`` are dots. Those ``by_rays``, traced in the target alone, are lines.
    """
    figure, ax = axes()
    for index, (name, times) in enumerate(by_vils.items()):
        offset = times["rx"] - times["sx"]
        ax.plot(offset, by_rays[name], f"C{index}", lw=1.2, label=f"{name}: rays")
        dots = offset[::3], times["time"][::3]
        ax.plot(*dots, f"C{index}o", ms=4, mfc="none", label=f"{name}: VILS")
    ax.set(xlabel="offset on the target's top (km)", ylabel="two-way time within the target (s)")
    ax.invert_yaxis()
    ax.legend(loc="lower left")
    return figure
