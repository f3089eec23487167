"""Figures 3, 4, 7-9, 11 and 12 of Grechka, Pech and Tsvankin (2002): what P waves resolve.

The models have two VTI layers. For each of a list of them, ``frechet`` gives the 6 × 6 matrix of
derivatives of the two reflections' NMO ellipses with respect to vp0, ε and δ of both layers. The
interfaces move so as to keep the zero-offset times and slopes. Singular values are reported divided
by the largest.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, axes
from jaxmoveout.studies.vti.models import CURVED_TWO, figure_3, figure_7

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HOLD_VS0 = jm.Constraints(fixed=["*.vs0"])
TWO_EVENTS: Columns = dict(x=0.0, y=0.0, reflector=[1, 2], mode="P")
# ∂W/∂(vp0, ε, δ) of two events and two layers, (models, 6, 6); zero if a model lacks a ray.
Frechet: TypeAlias = Callable[[list[jm.Model]], np.ndarray]


def singular_values(realizations: int) -> Iterator[Report]:
    """Grechka, Pech and Tsvankin (2002), Figures 3, 4, 7-9, 11 and 12: what P waves resolve."""
    problem = jm.Problem(
        figure_3(40.0, 30.0), TWO_EVENTS, constraints=HOLD_VS0, objective="rebuilt"
    )

    def frechet(models: list[jm.Model]) -> np.ndarray:
        """The Fréchet matrix (models, 6, 6) of each model; 1e-300 if one of its rays fails."""
        # Short lists are repeated, so that all share one compiled program.
        found = jm.sweep(problem, models * (32 // len(models) + 1), scaled=False)
        matrices = np.asarray(found.frechet) * (np.asarray(found.missing) == 0)[:, None, None]
        return matrices[: len(models)] + 1e-300

    yield _two_planes(frechet)
    yield _fifth_value(frechet)
    yield _delta_tied_to_epsilon(frechet)
    yield _more_dips(frechet)


def _two_planes(frechet: Frechet) -> Report:
    """Report Figure 3: the six singular values for two dipping planes, at four azimuths."""
    azimuths = [0.0, 30.0, 60.0, 90.0]
    spectra = _relative_singular_values(frechet([figure_3(40.0, azimuth) for azimuth in azimuths]))
    figure, ax = axes()
    rows = []
    for azimuth, values, marker in zip(azimuths, spectra, "osD^", strict=True):
        ax.plot(range(1, 7), values, marker + "-", label=f"first azimuth {azimuth:g}°")
        rows.append((f"{azimuth:g}°", 4 + (azimuth > 0), (values > 1e-8).sum(), *values.round(4)))
    ax.set(xlabel="singular value (number)", ylabel="value divided by the largest")
    ax.legend()
    header = ["azimuth", "paper's rank", "rank", *"123456"]
    return Report("Figure 3: singular values", header, rows, (), {"vti-figure-3": figure})


def _fifth_value(frechet: Frechet) -> Report:
    """Report Figure 4: the fifth singular value against the first interface's dip and azimuth."""
    dips, azimuths = np.meshgrid(np.linspace(0, 50, 21), np.linspace(0, 180, 37))
    spectra = _relative_singular_values(frechet(list(map(figure_3, dips.flat, azimuths.flat))))
    fifth = spectra[:, 4].reshape(dips.shape)
    special = (dips == 0) | (azimuths % 180 == 0)
    rows = [
        ("flat or 2-D: largest", "0", fifth[special].max().round(9)),
        ("elsewhere: smallest", "above 0", f"{fifth[~special].min():.1e}"),
    ]
    figure = _contours(
        dips, azimuths, fifth, "dip of interface 1 (degrees)", "its azimuth (degrees)"
    )
    return Report(
        "Figure 4: the fifth singular value",
        ["models", "paper", "ours"],
        rows,
        ["It also nears zero along a valley, which the figure shows; the paper reports none."],
        {"vti-figure-4": figure},
    )


def _delta_tied_to_epsilon(frechet: Frechet) -> Report:
    """Report Figure 7: the smallest singular value against each layer's η, if δ = k·ε is known."""
    k1, k2 = np.meshgrid(*[np.linspace(0, 1.1, 23)] * 2)
    tied = frechet(list(map(figure_7, k1.flat, k2.flat)))
    for epsilon, k in (1, k1), (4, k2):  # δ = k·ε adds k times δ's column to ε's
        tied[..., epsilon] += k.reshape(-1, 1) * tied[..., epsilon + 1]
    least = _relative_singular_values(tied[..., [0, 1, 3, 4]])[:, -1].reshape(k1.shape)
    elliptical = np.isclose(k1, 1) & np.isclose(k2, 1)
    rows = [
        ("elliptical", "0", least[elliptical].max().round(9)),
        ("elsewhere: smallest", "above 0", f"{least[~elliptical].min():.1e}"),
    ]
    eta1, eta2 = (0.2 * (1 - k) / (1 + 0.4 * k) for k in (k1, k2))
    figure = _contours(eta1, eta2, least, "η of layer 1 (no unit)", "η of layer 2 (no unit)")
    title = "Figure 7: the smallest singular value with δ = k·ε"
    return Report(title, ["models", "paper", "ours"], rows, (), {"vti-figure-7": figure})


def _more_dips(frechet: Frechet) -> Report:
    """Report Figures 8, 9 and 12: the smallest singular value when a bent interface, a fault plane
    or curved interfaces add more dips.
    """
    bent = frechet([figure_3(40.0, 30.0), figure_3(40.0, 90.0)])
    section = figure_3(20.0, 0.0).with_layer(1, bottom=jm.Plane(3.0, 0.0, 0.0))
    flat, fault = frechet([section, section.with_layer(1, bottom=jm.Plane(3.0, 45.0, 0.0))])
    x, y = [0.0, 0.3, -0.5, 0.6], [0.0, -0.2, 0.4, 0.5]
    picks: Columns = dict(x=x, y=y, reflector=[[1], [2]], mode="P")
    curved = jm.feasibility(
        jm.Problem(CURVED_TWO, picks, constraints=HOLD_VS0, objective="rebuilt"), scaled=False
    )
    spectra = {
        "Figure 8: a bent interface": ("0.02", _relative_singular_values(np.vstack(list(bent)))),
        "Figure 9: a fault plane": (
            "0.0014",
            _relative_singular_values(np.vstack([flat, fault[1::2]])),
        ),
        "Figure 12: curved interfaces": (
            "above 0",
            _relative_singular_values(np.asarray(curved.frechet)),
        ),
    }
    figure, ax = axes()
    for label, (_, values) in spectra.items():
        ax.semilogy(range(1, 7), values, "o-", label=label)
    ax.plot([6, 6], [0.02, 0.0014], "k*", ms=9, label="the paper's, for Figures 8 and 9")
    ax.set(xlabel="singular value (number)", ylabel="value divided by the largest")
    ax.legend()
    notes = [
        "Not confirmed: these values are too small to fix the depth scale from P waves alone.",
        f"The weakest direction of Figure 12 is the {curved.weakest(1)[0]}",
    ]
    rays = [jm.zero_offset(CURVED_TWO, x, y, reflector) for reflector in (1, 2)]
    figures = {
        "vti-figures-8-9-12": figure,
        "vti-figure-11": jm.plot.view3d(CURVED_TWO, *rays, labels=["reflector 1", "reflector 2"]),
    }
    rows = [(label, paper, f"{values[-1]:.1e}") for label, (paper, values) in spectra.items()]
    return Report("The smallest singular value", ["model", "paper", "ours"], rows, notes, figures)


def _relative_singular_values(matrix: np.ndarray) -> np.ndarray:
    """The singular values of matrices (..., rows, columns), divided by each matrix's largest."""
    values = np.linalg.svd(matrix, compute_uv=False)
    return values / values[..., :1]


def _contours(x: np.ndarray, y: np.ndarray, value: np.ndarray, across: str, up: str) -> "Figure":
    """Plot contours of a relative singular value. ``across`` and ``up`` label the axes."""
    figure, ax = axes()
    figure.colorbar(ax.contourf(x, y, 1000 * value, 14), label="1000 × singular value / largest")
    ax.set(xlabel=across, ylabel=up)
    return figure
