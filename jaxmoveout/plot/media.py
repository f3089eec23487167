"""Velocity surfaces."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.media.medium import Medium
from jaxmoveout.media.waves import phase_velocity
from jaxmoveout.plot.canvas import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SINGULAR_SPLITTING = 2e-3  # a minimum of 1 − V(S2)/V(S1) below this is a singularity


def velocity_surfaces(medium: Medium) -> "Figure":
    """Draw a medium's phase velocities over all downgoing wave normals.

    Four polar panels show the velocities of P, S1 and S2 in km/s, and the shear splitting in
    percent. The centre is the vertical and the rim the horizontal. Red dots mark shear
    singularities, near which the picks of S1 and S2 cannot be trusted.

    Args:
        medium: Any medium. Its orientation is applied.

    Returns:
        The figure.
    """
    figure, axes = panels(1, 4, (15, 3.7), subplot_kw={"projection": "polar"})
    angle, azimuth = np.radians(np.meshgrid(np.linspace(0, 90, 181), np.linspace(0, 360, 721)))
    normals = np.stack(
        [np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)], -1
    )
    speeds = {mode: np.asarray(phase_velocity(medium, normals, mode)) for mode in ("P", "S1", "S2")}
    split = np.round(1 - speeds["S2"] / speeds["S1"], 7)
    fields = {f"{mode} velocity (km/s)": np.round(speed, 7) for mode, speed in speeds.items()}
    singular = _is_minimum(split) & (split < _SINGULAR_SPLITTING) & (split.max() > 0)
    for ax, (label, field) in zip(
        axes, (fields | {"shear splitting (%)": 100 * split}).items(), strict=True
    ):
        image = ax.pcolormesh(azimuth, np.degrees(angle), field, shading="gouraud", rasterized=True)
        figure.colorbar(image, ax=ax, label=label, shrink=0.75)
        ax.set_xticks(np.radians([0, 90, 180, 270]))
        ax.set_yticks([30, 60], ["30°", "60°"], color="w")
        ax.set_xlabel("azimuth, and angle from vertical (degrees)", fontsize="small")
    for ax in axes[1:]:
        ax.plot(azimuth[singular], np.degrees(angle[singular]), "or", ms=3, label="singularity")
    if singular.any():
        axes[-1].legend(loc="lower center", bbox_to_anchor=(0.5, 1.1), frameon=False)
    return figure


def _is_minimum(field: np.ndarray) -> np.ndarray:
    """Which points of a grid (azimuths, angles) are local minima. The azimuth wraps around."""
    padded = np.pad(np.pad(field, [(1, 1), (0, 0)], "wrap"), [(0, 0), (1, 1)], "edge")
    return field <= np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).min((2, 3))
