"""Fits to P picks and PS data: on CMP and CCP gathers, and on RTM gathers (Figures 2 and 4).

A CCP gather has a common conversion point, and an RTM gather is resorted to a traveltime minimum.
An ensemble is a set of fits to many noisy copies of the data. The paper is Tsvankin and Grechka's.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
import numpy.typing as npt

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, converged, statistic

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

P_PICK: Columns = dict(x=0.0, y=0.0, reflector=1, mode="P")
START = jm.Model([jm.Layer(jm.TI(2.3, 1.1, 0.0, 0.0))])


def one_layer(dip: float, gamma: float | None = None) -> jm.Model:
    """The paper's VTI layer, over a reflector 1 km deep with this dip (degrees) towards +x."""
    return jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.3, 0.1, gamma), jm.Plane(1.0, dip, 0.0))])


def _table(source: npt.ArrayLike, receiver: npt.ArrayLike, **columns: npt.ArrayLike) -> jm.Table:
    """A times table of P-SV reflections between sources and receivers (n, 2), plus ``columns``."""
    (sx, sy), (rx, ry) = np.transpose(source), np.transpose(receiver)
    return jm.Table(dict(sx=sx, sy=sy, rx=rx, ry=ry, reflector=1, down="P", up="SV") | columns)


def cmp_and_ccp(realizations: int) -> Iterator[Report]:
    """Tsvankin and Grechka: P picks with PS times over a 15° reflector, on CMP and CCP gathers."""
    truth, rng = one_layer(15.0), np.random.default_rng(0)
    picks = jm.predict(truth, P_PICK)
    slopes = np.stack(np.meshgrid(*[np.linspace(-0.24, 0.24, 15)] * 2), -1).reshape(-1, 2)
    noise = "tau0=0.0005,p=0.0002,w=0.0002,time=1%"  # the paper adds none to the P picks

    def fitted(
        start: jm.Model, planned: jm.Model, gather: Literal["cmp", "ccp"]
    ) -> tuple[jm.Result, jm.Table]:
        """Invert the P picks with noisy PS times, and return the result and those times.

        The gather's traces are chosen with the ``planned`` model, and recorded over the true one.
        """
        layout = jm.parametric_moveout(planned, [0.0, 0.0], slopes, 1, gather=gather)
        exact = jm.predict(truth, _table(layout.source, layout.receiver))["time"]
        times = _table(
            layout.source,
            layout.receiver,
            time=exact * rng.normal(1, 0.01, len(exact)),
            sigma_time=0.01 * exact,
        )
        return jm.invert(jm.Problem(start, picks, times, noise=noise)), times

    on_cmp, times = fitted(START, truth, "cmp")
    on_ccp, _ = fitted(on_cmp.model, on_cmp.model, "ccp")
    found = jm.ensemble(jm.Problem(truth, picks, times, noise=noise), realizations)
    true, std = statistic(found, "true"), statistic(found, "std")
    paper = {"layer1.vp0": 2.02, "layer1.vs0": 1.01, "layer1.epsilon": 0.29, "layer1.delta": 0.09}
    columns = on_cmp.values, std, on_ccp.values, on_ccp.std
    rows = [
        (n, true[n], paper.get(n), *(f"{round(column[n], 3) + 0.0:.3f}" for column in columns))
        for n in true
    ]
    header = ["parameter", "true", "paper", "CMP gather", "ensemble std", "CCP gather", "its std"]
    notes = [
        f"{len(slopes)} PS traces with 1 % noise, from an isotropic start; {converged(found)}."
    ]
    line = slopes[np.abs(slopes[:, 1]) < 1e-9]
    rays = [
        jm.parametric_moveout(truth, [0.0, 0.0], line, 1, gather=kind) for kind in ("cmp", "ccp")
    ]
    figures = {
        "converted-times": jm.plot.time_surface(times),
        "converted-rays": jm.plot.section(truth, *rays, labels=["CMP gather", "CCP gather"]),
    }
    yield Report("One noisy inversion, refined on a CCP gather", header, rows, notes, figures)


def rtm(realizations: int) -> Iterator[Report]:
    """Tsvankin and Grechka, Figure 4: RTM gathers over a 30° reflector, with γ from PSH."""
    truth = one_layer(30.0, gamma=0.15)
    # Five offsets in the dip plane; then, at zero offset, the PSV and PSH ellipses.
    half = np.c_[[-0.25, -0.125, 0, 0.125, 0.25, 0, 0, 0, 0, 0], np.zeros(10)]
    keys = _table(
        -half,
        half,
        up=["SV"] * 7 + ["SH"] * 3,
        line_azimuth=[0.0] * 5 + [45.0, 90.0, 0.0, 45.0, 90.0],
    )
    exact = jm.predict(truth, keys)
    pick = jm.predict(truth, P_PICK)
    in_plane = np.arange(10) < 5
    measured = {
        name: np.where(in_plane, exact[name], np.nan) for name in ("time", "dt_dsx", "dt_drx")
    }
    # 2 % in velocity is 4 % in W. The errors of numbers that are zero follow from their partners.
    errors = dict(sigma_p2=0.01 * pick["p1"], sigma_w12=0.02 * (pick["w11"] + pick["w22"]))
    data = jm.Table(pick, **errors), jm.Table(keys, **measured, vrtm=exact["vrtm"])
    found = jm.ensemble(
        jm.Problem(truth, *data, noise="tau0=1%,p=1%,w=4%,time=1%,slope=1%,vrtm=2%"), realizations
    )
    true, std, linear = (statistic(found, name) for name in ("true", "std", "linear_std"))
    paper = {
        "vp0": "2.0 %",
        "vs0": "1.6 %",
        "epsilon": "0.03",
        "delta": "0.02",
        "gamma": "like ε and δ",
    }
    paper |= {"bottom.depth": "2.1 %", "bottom.dip": "0.4"}

    def shown(name: str, value: float) -> str:
        """A standard deviation as text: in percent of the true value, if the paper gives it so."""
        return (
            f"{100 * value / true[f'layer1.{name}']:.1f} %"
            if "%" in paper[name]
            else f"{value:.3f}"
        )

    rows = [
        (n, true[f"layer1.{n}"], text, *(shown(n, s[f"layer1.{n}"]) for s in (std, linear)))
        for n, text in paper.items()
    ]
    notes = [f"{converged(found)}. The paper gives no rock here, so it is that of its first test."]
    fits = found["value"][found["converged"].values]
    epsilon, delta = (fits.sel(parameter=f"layer1.{name}").values for name in ("epsilon", "delta"))
    eta = (epsilon - delta) / (1 + 2 * delta)
    notes.append(
        f"η has a standard deviation of {eta.std(ddof=1):.3f}. The paper's ε and δ scatter along "
        "the line of constant η; ours would do so only if this were well under their own."
    )
    figures = {"converted-rtm": _figure_4(found)}
    yield Report(
        "Standard deviations",
        ["parameter", "true", "paper", "ours", "linearized"],
        rows,
        notes,
        figures,
    )


def _figure_4(found: "xarray.Dataset") -> "Figure":
    """Plot an ensemble's fits as ε against δ and vs0 against vp0, as in the paper's Figure 4."""
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    fits = found["value"][found["converged"].values]
    true = {name.removeprefix("layer1."): value for name, value in statistic(found, "true").items()}
    for ax, names in (left, ("delta", "epsilon")), (right, ("vp0", "vs0")):
        across, up = (fits.sel(parameter=f"layer1.{name}") for name in names)
        ax.plot(across, up, ".", ms=4, alpha=0.6, label="one fit to noisy data")
        ax.plot(*(true[name] for name in names), "+k", ms=16, mew=1.5, label="true")
    eta = (true["epsilon"] - true["delta"]) / (1 + 2 * true["delta"])
    point, slope = (true["delta"], true["epsilon"]), 1 + 2 * eta
    left.axline(point, slope=slope, color="C3", ls="--", label=f"true η = {eta:.3f}")
    left.set(xlabel="δ (no unit)", ylabel="ε (no unit)")
    left.set_aspect("equal", adjustable="datalim")
    right.set(xlabel="vp0 (km/s)", ylabel="vs0 (km/s)")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
