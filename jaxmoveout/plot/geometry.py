"""Models and rays in depth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.model import Layer, Model, is_homogeneous, named_interfaces
from jaxmoveout.earth.routes import block_bounds
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.picks import Picks
from jaxmoveout.moveout.times import Times
from jaxmoveout.plot.canvas import literal, one_panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RAYS = 300
MOST_IN_LEGEND = 10


def section(
    model: Model,
    *rays: Picks | Times,
    azimuth: float = 0.0,
    ax: "Axes | None" = None,
    labels: Sequence[str] | None = None,
) -> "Figure":
    """A vertical section through a model, with rays projected on it.

    If a layer has a gradient, the layers are shaded by their vp0. A block is drawn where its paths
    put it: under every interface at which one enters it, and above every one at which one leaves it
    or reflects. Interfaces that bound no layer or block are dashed.

    Args:
        model: What to draw. Bottoms that it leaves out are not drawn.
        *rays: Results of `zero_offset` or `two_point`. Each gets a colour, and shows at most 300.
        azimuth: The direction of the section, in degrees. It passes through the middle of the rays.
        ax: Axes to draw in. By default a new figure.
        labels: A name for each of `rays`. That of a single ray stands above it, and others go in
            the legend.

    Returns:
        The figure.
    """
    names = _names(labels, rays)
    figure, ax = one_panel(ax, (7, 4.8))
    paths, (low, high) = _paths(rays), _extent(model, rays)
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    centre, half = (low + high) / 2, np.abs((high - low) / 2) @ np.abs(line)
    along = np.linspace(-half, half, 1500 if model.blocks else 200)  # blocks have sharp corners
    xy, along = (centre + along[:, None] * line).T, along + centre @ line
    depths = _depths(model, *xy)
    deepest = _draw_layers(ax, model, along, xy, depths)
    bounding = _draw_blocks(ax, model, along, depths)
    for name in [name for name in model.interfaces if name not in bounding]:
        ax.plot(along, depths[name], "--", lw=1, label=f" {literal(name)}")
    for index, (group, name) in enumerate(zip(paths, names, strict=True)):
        distance, depth, colour = group[..., :2] @ line, group[..., 2], _ray_colour(index)
        ax.plot(distance.T, depth.T, color=colour, lw=0.8)
        if name and len(group) == 1:
            top = distance[0, 0], depth[0, 0]
            ax.annotate(name, top, (0, 3), textcoords="offset points", ha="center", color=colour)
        elif name:
            ax.plot([], [], color=colour, label=f" {name}")
    floor = max([deepest, *(group[..., 2].max(initial=0) for group in paths), 0.1])
    headroom = (0.09 if labels else 0.03) * floor
    ax.set(xlim=along[[0, -1]], ylim=(1.05 * floor, depths["surface"].min() - headroom))
    ax.set(xlabel=f"distance along azimuth {azimuth:g}° (km)", ylabel="depth (km)")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= MOST_IN_LEGEND:
        ax.legend(loc="upper right", fontsize="small")
    return figure


def view3d(model: Model, *rays: Picks | Times, labels: Sequence[str] | None = None) -> "Figure":
    """A model's interfaces in perspective, with rays.

    Args:
        model: What to draw.
        *rays: Results of `zero_offset` or `two_point`. Each gets a colour, and shows at most 300.
        labels: A name for each of `rays`, for the legend.

    Returns:
        The figure.
    """
    names = _names(labels, rays)
    figure, axes = panels(1, 1, (7, 6), squeeze=False, subplot_kw={"projection": "3d"})
    ax = axes.item()
    x, y = np.meshgrid(*np.linspace(*_extent(model, rays), 24).T)
    depths = _depths(model, x, y)
    for index, z in enumerate(depths.values()):
        below = np.where(z >= depths["surface"], z, np.nan)
        ax.plot_surface(x, y, below, color=f"C{index + 1}" if index else "0.8", alpha=0.3, lw=0)
    for index, (group, name) in enumerate(zip(_paths(rays), names, strict=True)):
        for path in group:
            ax.plot(*path.T, color=_ray_colour(index), lw=0.9)
        if name:
            ax.plot([], [], [], color=_ray_colour(index), label=f" {name}")
    if any(names):
        ax.legend(loc="upper left", fontsize="small")
    ax.set(xlabel="x (km)", ylabel="y (km)", zlabel="depth (km)")
    ax.invert_zaxis()
    ax.locator_params(nbins=5)
    ax.set_box_aspect(None, zoom=0.88)
    ax.view_init(16, -60)
    return figure


def _names(labels: Sequence[str] | None, rays: Sequence[Picks | Times]) -> list[str]:
    labels = [labels] if isinstance(labels, str) else labels
    if labels is not None and len(labels) != len(rays):
        raise InputError(f"there are {len(labels)} label(s) for {len(rays)} set(s) of rays")
    return [""] * len(rays) if labels is None else list(map(literal, labels))


def _draw_layers(
    ax: "Axes", model: Model, along: np.ndarray, xy: np.ndarray, depths: dict[str, np.ndarray]
) -> float:
    """Returns the greatest depth that they reach."""
    above, bands, graded = depths["surface"], [], not all(map(is_homogeneous, model.layers))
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
    return float(above.max())


def _draw_blocks(
    ax: "Axes", model: Model, along: np.ndarray, depths: dict[str, np.ndarray]
) -> set[str]:
    """Returns the interfaces that bound them."""
    bounding = set[str]()
    for index, name in enumerate(model.blocks):
        roofs, floors = (sides & set(depths) for sides in block_bounds(model, name))
        if not floors:
            continue
        roof = np.max([depths[one] for one in roofs | {"surface"}], axis=0)
        floor = np.min([depths[one] for one in floors], axis=0)
        shade = str(0.92 - 0.06 * (index % 4))
        ax.fill_between(
            along, roof, floor, where=floor >= roof, fc=shade, ec="0.25", label=f" {literal(name)}"
        )
        bounding |= roofs | floors
    return bounding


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
    return ("C0", "C1", "k", "C3", "C4", "C5", "C9")[index % 7]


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
