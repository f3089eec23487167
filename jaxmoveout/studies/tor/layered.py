"""Figures 7-10 of Liu and Tsvankin (2019): three tilted orthorhombic layers, from isotropic starts.

Picks do not say how S1 and S2 are polarized. The search of `invert` also finds the rock in which
they are exchanged, and noise can make that the better fit. So spreads are given with and without
those fits.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, converged, panels, share
from jaxmoveout.studies.tor.models import (
    CHECK_SHOTS,
    MODES,
    MORE_NOISE,
    NOISE,
    THREE,
    UNALIGNED,
    isotropic_start,
)

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

LAYERS = np.array([[1], [2], [3]])
PICKS: Columns = dict(x=0.0, y=0.0, reflector=LAYERS, mode=MODES)
SHOTS: Columns = dict(layer=LAYERS, mode=MODES)
RATIOS = "epsilon1", "epsilon2", "delta1", "delta2"
HIGHEST_SHOWN = 1.5  # the largest ε, δ or γ within a figure's frame


class NoiseTest(NamedTuple):
    """The model, noise and data behind one of the paper's figures."""

    figure: int
    title: str
    paper: str  # what it finds
    model: jm.Model
    noise: str
    check_shots: bool = True


FIGURE_7 = NoiseTest(
    7, "picks alone", "errors grow strongly with depth", THREE, NOISE, check_shots=False
)
FIGURE_8 = NoiseTest(8, "with check shots", "stable, and slightly worse with depth", THREE, NOISE)
FIGURE_9 = NoiseTest(
    9,
    "check shots, and 2 % and 5 % noise",
    "velocities and angles stay accurate",
    THREE,
    MORE_NOISE,
)
FIGURE_10 = NoiseTest(
    10, "layers 2 and 3 not aligned, δ3 free", "less accurate than Figure 8", UNALIGNED, NOISE
)


def three_layers(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Figures 6-8: three layers, with and without check shots."""
    report = _report(FIGURE_7, share(realizations, 0.5))
    rays = [jm.zero_offset(THREE, 0.0, 0.0, [1, 2, 3], mode) for mode in MODES]
    view = jm.plot.view3d(THREE, *rays, labels=MODES)
    yield report._replace(figures={"tor-three-rays": view, **report.figures})
    yield _report(FIGURE_8, share(realizations, 0.5))


def more_noise(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Figure 9: the three layers in stronger noise."""
    yield _report(FIGURE_9, share(realizations, 0.5))


def unaligned(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Figure 10: reflectors that are no planes of symmetry."""
    yield _report(FIGURE_10, share(realizations, 0.15))


def _report(experiment: NoiseTest, realizations: int) -> Report:
    """Fit an ensemble of noisy data from isotropic starts, and report each parameter's spread."""
    data = [PICKS, SHOTS] if experiment.check_shots else [PICKS]
    noise = experiment.noise + f",{CHECK_SHOTS}" * experiment.check_shots
    problem = jm.Problem(experiment.model, *data, noise=noise)
    found = jm.ensemble(problem, realizations, start=isotropic_start(experiment.model))
    fits = found["value"][found["converged"].values]
    kept = _keeps_polarization(fits)
    spreads = {
        "linearized": found["linear_std"],
        "std": fits.std("realization", ddof=1),
        "central spread": _central_spread(fits),
        "the same, true polarization": _central_spread(fits[kept]),
    }
    rows = [
        (name, float(true), *(f"{float(std[k]):.3f}" for std in spreads.values()))
        for k, (name, true) in enumerate(zip(problem.names, found["true"], strict=True))
    ]
    notes = [
        f"{converged(found)}, from isotropic layers 20 % too fast and no interfaces.",
        f"{kept.sum()} have S1 and S2 polarized as they truly are, in every layer.",
        "The central spread is half the range of the middle 68 % of the fits.",
        *(
            f"Largest {name} of ε1, ε2, δ1 and δ2, by layer: {_largest_by_layer(spreads[name])}."
            for name in ("std", "central spread")
        ),
        f"The paper's model and errors are only in figures. It finds: {experiment.paper}.",
    ]
    title = f"Figure {experiment.figure}: {experiment.title}"
    figures = {f"tor-three-figure-{experiment.figure}": _scatter(title, fits, found["true"], kept)}
    return Report(title, ["parameter", "true", *spreads], rows, notes, figures)


def _keeps_polarization(fits: "xarray.DataArray") -> np.ndarray:
    """Whether each fit has S1 and S2 polarized as they truly are, in every layer.

    ``fits`` is (realizations, parameters). The test is γ1 > γ2, which holds in every true layer. It
    is valid because an ensemble names each fit's symmetry planes as those of the true model are
    named.
    """
    gamma1, gamma2 = (
        fits.sel(parameter=[f"layer{n}.gamma{k}" for n in LAYERS.flat]).values for k in (1, 2)
    )
    return np.asarray((gamma1 > gamma2).all(1))


def _central_spread(fits: "xarray.DataArray") -> "xarray.DataArray":
    """Half the range of the middle 68 % of the fits, for each parameter.

    For a normal distribution that is the standard deviation, but it is robust to outliers.
    """
    if fits.sizes["realization"] < 2:
        return fits.sum("realization") * np.nan
    low, high = fits.quantile([0.16, 0.84], "realization")
    return (high - low) / 2


def _largest_by_layer(spread: "xarray.DataArray") -> str:
    """The largest spread among ε1, ε2, δ1 and δ2 in each layer, as text."""
    layers = (spread.sel(parameter=[f"layer{n}.{name}" for name in RATIOS]) for n in LAYERS.flat)
    return ", ".join(f"{float(layer.max()):.2f}" for layer in layers)


def _scatter(
    title: str, fits: "xarray.DataArray", true: "xarray.DataArray", kept: np.ndarray
) -> "Figure":
    """Plot every fit's ε, δ and γ, layer by layer. ``kept`` marks those with true polarizations."""
    figure, row = panels(3, (11, 4))
    jitter = np.linspace(-0.25, 0.25, len(kept))[:, None]
    symbols = {"epsilon": "ε", "delta": "δ", "gamma": "γ"}
    for n, ax in enumerate(row, 1):
        ticks = {
            f"layer{n}.{name}{k}": f"{symbol}{k}" for name, symbol in symbols.items() for k in "123"
        }
        names = [name for name in ticks if name in true["parameter"].values]
        places, values = np.arange(len(names)), fits.sel(parameter=names).values
        for chosen, label in (kept, "true polarization"), (~kept, "S1 and S2 exchanged in a layer"):
            ax.plot(
                (places + jitter)[chosen].ravel(), values[chosen].ravel(), ".", ms=3, label=label
            )
        ax.plot(places, true.sel(parameter=names), "k_", ms=24, label="truth")
        ax.set_xticks(places, [ticks[name] for name in names])
        ax.set_title(f"layer {n}")
        ax.sharey(row[0])
    row[0].autoscale()
    beyond = row[0].get_ylim()[1] > HIGHEST_SHOWN
    if beyond:
        row[0].set_ylim(-0.5, HIGHEST_SHOWN)
    row[0].set_ylabel("fitted value (no unit)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title + " (some fits lie above the frame)" * bool(beyond))
    return figure
