"""Models and rays in depth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.earth.model import Layer, Model, named_interfaces
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.media.gradient import GRADIENT_FIELDS, has_gradient
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.picks import Picks
from jaxmoveout.moveout.times import Times
from jaxmoveout.plot.canvas import literal, one_panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RAYS = 300


def section(
    model: Model, *rays: Picks | Times, azimuth: float = 0.0, ax: "Axes | None" = None
) -> "Figure":
    """A vertical section along ``azimuth``, with the rays of `Picks` or `Times` projected on it.

    If a layer has a gradient, the layers are shaded by their vp0.
    """
    figure, ax = one_panel(ax, (7, 4.8))
    paths, (low, high) = _paths(rays), _extent(model, rays)
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    centre, half = (low + high) / 2, np.abs((high - low) / 2) @ np.abs(line)
    along = np.linspace(-half, half, 200)
    xy, along = (centre + along[:, None] * line).T, along + centre @ line
    depths, graded = _depths(model, *xy), any(map(has_gradient, model.layers))
    above, bands = depths["surface"], []
    for n, layer in enumerate(model.layers, 1):
        below = np.maximum(depths.get(f"layer{n}.bottom", above), above)
        if graded:
            z = np.linspace(above, below, 30)
            bands.append((z, _vp0(layer, xy - _origin(model)[:, None], z)))
        else:
            label = " " + literal(layer.name or f"layer {n}")
            ax.fill_between(along, above, below, color=f"C{n + 1}", alpha=0.2, lw=0, label=label)
        ax.plot(along, below, color="0.25", lw=1)
        above = below
    if bands:
        _shade(ax, along, bands)
    ax.plot(along, depths["surface"], color="0.25", lw=1)
    for name in model.interfaces:
        ax.plot(along, depths[name], "--", lw=1, label=f" {literal(name)}")
    for index, group in enumerate(paths):
        ax.plot((group[..., :2] @ line).T, group[..., 2].T, color=_ray_colour(index), lw=0.8)
    floor = max([above.max(), *(group[..., 2].max(initial=0) for group in paths), 0.1])
    ax.set(xlim=along[[0, -1]], ylim=(1.05 * floor, depths["surface"].min() - 0.03 * floor))
    ax.set(xlabel=f"distance along azimuth {azimuth:g}° (km)", ylabel="depth (km)")
    if 0 < len(model.layers) * (not graded) + len(model.interfaces) <= 10:
        ax.legend(loc="upper right", fontsize="small")
    return figure


def view3d(model: Model, *rays: Picks | Times) -> "Figure":
    """The interfaces in perspective, with the rays of `Picks` or `Times`."""
    figure, axes = panels(1, 1, (7, 6), squeeze=False, subplot_kw={"projection": "3d"})
    ax = axes.item()
    x, y = np.meshgrid(*np.linspace(*_extent(model, rays), 24).T)
    depths = _depths(model, x, y)
    for index, z in enumerate(depths.values()):
        below = np.where(z >= depths["surface"], z, np.nan)
        ax.plot_surface(x, y, below, color=f"C{index + 1}" if index else "0.8", alpha=0.3, lw=0)
    for index, group in enumerate(_paths(rays)):
        for path in group:
            ax.plot(*path.T, color=_ray_colour(index), lw=0.9)
    ax.set(xlabel="x (km)", ylabel="y (km)", zlabel="depth (km)")
    ax.invert_zaxis()
    ax.locator_params(nbins=5)
    ax.set_box_aspect(None, zoom=0.88)
    ax.view_init(16, -60)
    return figure


def _vp0(layer: Layer, xy: np.ndarray, z: np.ndarray) -> np.ndarray:
    """NaN where it would not be positive."""
    vp0, (kx, ky, kz, datum) = local_vp0(layer.medium), (number(layer, n) for n in GRADIENT_FIELDS)
    speed = np.asarray(vp0 + kx * xy[0] + ky * xy[1] + kz * (z - datum))
    return np.where(speed > 0, speed, np.nan)


def _shade(ax: "Axes", along: np.ndarray, bands: list[tuple[np.ndarray, np.ndarray]]) -> None:
    speeds = np.array([vp0 for _, vp0 in bands])
    limits: dict = dict(vmin=np.nanmin(speeds), vmax=np.nanmax(speeds) * 1.001)
    for z, vp0 in bands:
        x = np.broadcast_to(along, z.shape)
        mesh = ax.pcolormesh(x, z, vp0, shading="gouraud", cmap="YlOrBr", rasterized=True, **limits)
    ax.figure.colorbar(mesh, ax=ax, label="vp0 (km/s)")


def _ray_colour(index: int) -> str:
    return ("C0", "C1", "k", "C9")[index % 4]


def _paths(rays: Sequence[Picks | Times]) -> list[np.ndarray]:
    groups = [np.reshape(one.path, (-1, *one.path.shape[-2:])) for one in rays]
    groups = [np.asarray(group)[np.isfinite(group).all((1, 2))] for group in groups]
    return [group[:: len(group) // MOST_RAYS + 1] for group in groups]


def _origin(model: Model) -> np.ndarray:
    return np.zeros(2) if model.origin is None else np.asarray(model.origin)


def _depths(model: Model, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    east, north = _origin(model)
    drawn = {name: one for name, one in named_interfaces(model).items() if one is not None}
    return {
        name: np.asarray(interface_depth(one, x - east, y - north)) for name, one in drawn.items()
    }


def _extent(model: Model, rays: Sequence[Picks | Times]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a map that holds the rays, with a margin."""
    points = np.concatenate([np.zeros((0, 3)), *(group.reshape(-1, 3) for group in _paths(rays))])
    if not len(points):
        return _origin(model) - 2, _origin(model) + 2
    margin = 0.3 * max(np.ptp(points[:, 2]), 0.1)
    return points[:, :2].min(0) - margin, points[:, :2].max(0) + margin
