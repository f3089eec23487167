"""Models and rays in depth.

A field is a spline in x, y and z that varies one rock parameter, with control values at its nodes.
A block is a medium outside the stack of layers.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.field_splines import field_on_columns
from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.model import Layer, Model, is_open, named_interfaces
from jaxmoveout.earth.properties import PROPERTIES
from jaxmoveout.earth.routes import block_bounds
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.survey import survey_area
from jaxmoveout.media.gradient import GRADIENT_FIELDS, has_gradient
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.picks import Picks
from jaxmoveout.moveout.times import Times
from jaxmoveout.plot.canvas import literal, one_panel, panels
from jaxmoveout.plot.rock import rock_values, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RAYS = 300  # drawn of each set
MOST_IN_LEGEND = 10
PIXELS = 160  # along an axis
FADED_OPACITY = 0.15  # the opacity of colours beyond a field's nodes


def section(
    model: Model | Result,
    *rays: Picks | Times,
    azimuth: float = 0.0,
    ax: "Axes | None" = None,
    labels: Sequence[str] | None = None,
    parameter: str | None = None,
    error: bool = False,
) -> "Figure":
    """A vertical section through a model, with rays projected on it.

    If a layer has a gradient or a field of vp0, the layers are shaded by their vp0. A block is
    drawn where its paths put it: under every interface at which one enters it, and above every one
    at which one leaves it or reflects. Interfaces that bound no layer or block are dashed.

    Args:
        model: What to draw. Bottoms that it leaves out are not drawn. The section of a `Result`
            spans its survey.
        *rays: Results of `zero_offset` or `two_point`. Each gets a colour, and shows at most 300.
        azimuth: The direction of the section, in degrees. It passes through the middle of the rays.
        ax: Axes to draw in. By default a new figure.
        labels: A name for each of `rays`. That of a single ray stands above it, and others go in
            the legend.
        parameter: What to shade the layers by, such as `"epsilon"`: any property that `grid` gives.
        error: Whether to shade them by that parameter's standard deviation, for a `Result`.

    Returns:
        The figure.
    """
    names = _ray_labels(labels, rays)
    parameter = parameter or ("vp0" if error else None)
    source = model
    model = source.model if isinstance(source, Result) else source
    figure, ax = one_panel(ax, (7, 4.8))
    paths = _ray_paths(rays)
    low, high = _extent(source, rays)
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    centre, half = (low + high) / 2, np.abs((high - low) / 2) @ np.abs(line)
    along = np.linspace(-half, half, 1500 if model.blocks else 200)  # blocks have sharp corners
    xy = (centre + along[:, None] * line).T
    along = along + centre @ line
    depths = _interface_depths(model, *xy)
    deepest = _draw_layers(ax, model, along, xy, depths, filled=not parameter)
    if parameter:
        z = np.linspace(depths["surface"].min(), deepest, PIXELS)
        values = rock_values(source, parameter, error, xy[0][:, None], xy[1][:, None], z)[0]
        shade(ax, along, z, values[:, 0], parameter, error)
    bounding = _draw_blocks(ax, model, along, depths)
    for name in [name for name in model.interfaces if name not in bounding]:
        ax.plot(along, depths[name], "--", lw=1, label=f" {literal(name)}")
    for index, (group, name) in enumerate(zip(paths, names, strict=True)):
        distance, depth = group[..., :2] @ line, group[..., 2]
        colour = _ray_colour(index)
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


def depth_slice(
    model: Model | Result,
    depth: float,
    *rays: Picks | Times,
    parameter: str = "vp0",
    error: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """A map of a rock parameter at one depth, with lines where interfaces cross that depth.

    A dashed line surrounds the nodes of the parameter's field. Beyond it the field only repeats its
    edge, so the colours are faded.

    Args:
        model: What to draw. The map of a `Result` spans its survey.
        depth: The depth of the slice, in km.
        *rays: Results of `zero_offset` or `two_point`, which are drawn as seen from above.
        parameter: Any property that `grid` gives.
        error: Whether to show that parameter's standard deviation, for a `Result`.
        ax: Axes to draw in. By default a new figure.

    Returns:
        The figure.
    """
    figure, ax = one_panel(ax, (6, 4.8))
    x, y = np.linspace(*_extent(model, rays), PIXELS).T
    values, layer = rock_values(
        model, parameter, error, x[:, None], y[None], np.array([depth], float)
    )
    earth = model.model if isinstance(model, Result) else model
    beyond = _beyond_nodes(earth, parameter, x, y, layer[..., 0])
    shade(ax, x, y, values[..., 0], parameter, error, np.where(beyond > 0, FADED_OPACITY, 1.0))
    if (beyond > 0).any() and (beyond < 0).any():
        ax.contour(x, y, beyond.T, [0], colors="0.25", linewidths=1, linestyles="--")
    if np.ptp(layer):
        ax.contour(
            x,
            y,
            layer[..., 0].T,
            np.arange(layer.min(), layer.max()) + 0.5,
            colors="0.25",
            linewidths=1,
        )
    for index, group in enumerate(_ray_paths(rays)):
        ax.plot(group[..., 0].T, group[..., 1].T, color=_ray_colour(index), lw=0.8)
    ax.set(xlabel="x (km)", ylabel="y (km)", title=f"z = {depth:g} km", aspect="equal")
    ax.ticklabel_format(useOffset=False)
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
    names = _ray_labels(labels, rays)
    figure, axes = panels(1, 1, (7, 6), squeeze=False, subplot_kw={"projection": "3d"})
    ax = axes.item()
    x, y = np.meshgrid(*np.linspace(*_extent(model, rays), 24).T)
    depths = _interface_depths(model, x, y)
    for index, z in enumerate(depths.values()):
        below = np.where(z >= depths["surface"], z, np.nan)
        ax.plot_surface(x, y, below, color=f"C{index + 1}" if index else "0.8", alpha=0.3, lw=0)
    for index, (group, name) in enumerate(zip(_ray_paths(rays), names, strict=True)):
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


def _ray_labels(labels: Sequence[str] | None, rays: Sequence[Picks | Times]) -> list[str]:
    """A label for each set of rays, which is empty if none are given."""
    labels = [labels] if isinstance(labels, str) else labels
    if labels is not None and len(labels) != len(rays):
        raise InputError(f"there are {len(labels)} label(s) for {len(rays)} set(s) of rays")
    return [""] * len(rays) if labels is None else list(map(literal, labels))


def _draw_layers(
    ax: "Axes",
    model: Model,
    along: np.ndarray,
    xy: np.ndarray,
    depths: dict[str, np.ndarray],
    filled: bool,
) -> float:
    """Draw the layers on a section, and return the greatest depth that they reach, in km.

    The section's points lie at ``xy`` (2, n), at the distances ``along`` it. ``depths`` holds each
    interface's depth (n,) under them, by name. If ``filled``, each layer gets a colour; or all are
    shaded by vp0, if any has a gradient or a field of it.
    """
    above = depths["surface"]
    bands = []
    graded = any(has_gradient(one) or "vp0" in one.field for one in model.layers)
    for n, layer in enumerate(model.layers, 1):
        below = np.maximum(depths.get(f"layer{n}.bottom", above), above)
        if has_no_bottom := is_open(model) and n == len(model.layers):
            nodes = [one.z_range[1] for one in layer.field.values() if isinstance(one, Field)]
            below = np.maximum(np.max([1.2 * above.max(), *nodes]), above)
        if filled and graded:
            z = np.linspace(above, below, 60)
            bands.append((z, _layer_vp0(layer, xy - _origin(model)[:, None], z)))
        elif filled:
            label = " " + literal(layer.name or f"layer {n}")
            ax.fill_between(along, above, below, color=f"C{n + 1}", alpha=0.2, lw=0, label=label)
        ax.plot(along, below, color="0.25", lw=0 if has_no_bottom else 1)
        above = below
    if bands:
        _shade_by_vp0(ax, along, bands)
    ax.plot(along, depths["surface"], color="0.25", lw=1)
    return float(above.max())


def _draw_blocks(
    ax: "Axes", model: Model, along: np.ndarray, depths: dict[str, np.ndarray]
) -> set[str]:
    """Draw the blocks on a section in grey, and return the interfaces that bound them.

    ``depths`` holds each interface's depth (km) at the distances ``along`` the section, by name. A
    block lies under every interface at which a ray path enters it, and above every one at which a
    path leaves it or reflects.
    """
    bounding = set[str]()
    for index, name in enumerate(model.blocks):
        roofs, floors = (sides & set(depths) for sides in block_bounds(model, name))
        if not floors:
            continue
        roof = np.max([depths[interface] for interface in roofs | {"surface"}], axis=0)
        floor = np.min([depths[interface] for interface in floors], axis=0)
        grey = str(0.92 - 0.06 * (index % 4))
        ax.fill_between(
            along, roof, floor, where=floor >= roof, fc=grey, ec="0.25", label=f" {literal(name)}"
        )
        bounding |= roofs | floors
    return bounding


def _layer_vp0(layer: Layer, xy: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A layer's vp0 in km/s, with its gradient and field, at depths (m, n) under points (2, n).

    The points count from the model's origin. It is NaN where it would not be positive.
    """
    vp0 = local_vp0(layer.medium)
    kx, ky, kz, datum = (number(layer, n) for n in GRADIENT_FIELDS)
    speed = np.asarray(vp0 + kx * xy[0] + ky * xy[1] + kz * (z - datum))
    if isinstance(field := layer.field.get("vp0"), Field):
        speed = speed + np.asarray(field_on_columns(field, xy, z.T)).T
    return np.where(speed > 0, speed, np.nan)


def _shade_by_vp0(
    ax: "Axes", along: np.ndarray, bands: list[tuple[np.ndarray, np.ndarray]]
) -> None:
    """Colour each layer's band of (depths, vp0) on one scale, and add the colour bar.

    Both arrays of a band are (levels, points), in km and km/s, at the distances ``along`` the
    section.
    """
    speeds = np.array([vp0 for _, vp0 in bands])
    limits: dict = dict(vmin=np.nanmin(speeds), vmax=np.nanmax(speeds) * 1.001)
    for z, vp0 in bands:
        x = np.broadcast_to(along, z.shape)
        mesh = ax.pcolormesh(x, z, vp0, shading="gouraud", cmap="YlOrBr", rasterized=True, **limits)
    ax.figure.colorbar(mesh, ax=ax, label="vp0 (km/s)")


def _ray_colour(index: int) -> str:
    return ("C0", "C1", "k", "C3", "C4", "C5", "C9")[index % 7]


def _ray_paths(rays: Sequence[Picks | Times]) -> list[np.ndarray]:
    """The paths (rays, points, 3) of each set of rays: no failed ones, and at most `MOST_RAYS`."""
    groups = [np.reshape(traced.path, (-1, *traced.path.shape[-2:])) for traced in rays]
    groups = [np.asarray(group)[np.isfinite(group).all((1, 2))] for group in groups]
    return [group[:: len(group) // MOST_RAYS + 1] for group in groups]


def _origin(model: Model) -> np.ndarray:
    return np.zeros(2) if model.origin is None else np.asarray(model.origin)


def _interface_depths(model: Model, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """The depth of each interface that is given, by name, at points in survey coordinates."""
    east, north = _origin(model)
    drawn = {
        name: interface
        for name, interface in named_interfaces(model).items()
        if interface is not None
    }
    return {
        name: np.asarray(interface_depth(interface, x - east, y - north))
        for name, interface in drawn.items()
    }


def _extent(model: Model | Result, rays: Sequence[Picks | Times]) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest (x, y) of a map, in km.

    It holds a result's survey, or else the rays, or else the fields' nodes.
    """
    if isinstance(model, Result):
        area = np.reshape(survey_area(model.residuals)[:2], (2, -1))
        across = np.where(np.ptp(area, axis=1) > 0, 0, np.ptp(area, axis=1).max() / 4)
        return area.min(1) - across, area.max(1) + across
    points = np.concatenate(
        [np.zeros((0, 3)), *(group.reshape(-1, 3) for group in _ray_paths(rays))]
    )
    if not len(points):
        return _origin(model) + _field_corners(model).min(1), _origin(model) + _field_corners(
            model
        ).max(1)
    margin = 0.3 * max(np.ptp(points[:, 2]), 0.1)
    return points[:, :2].min(0) - margin, points[:, :2].max(0) + margin


def _beyond_nodes(
    model: Model, parameter: str, x: np.ndarray, y: np.ndarray, layer: np.ndarray
) -> np.ndarray:
    """How far each point of a map lies outside the nodes of its layer's field, in km.

    The map has the axes ``x`` and ``y``, and ``layer`` (nx, ny) holds each point's layer number.
    The field is that of the ``parameter``, or else that of vp0 if the parameter scales with vp0.
    The distance is negative inside the nodes, and NaN where no field varies the parameter sideways.
    """
    beyond = np.full(layer.shape, np.nan)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), -1) - _origin(model)
    scaled_by = "vp0" if PROPERTIES[parameter].speed_power else parameter
    for n, rock_layer in enumerate(model.layers, 1):
        field = rock_layer.field.get(parameter, rock_layer.field.get(scaled_by))
        if isinstance(field, Field) and (varies := np.array(field.shape[:2]) > 1).any():
            turned = points @ spline_axes(field.x_azimuth).T
            low, high = field.ranges[:2].T
            distance = np.maximum(low - turned, turned - high)[..., varies].max(-1)
            beyond = np.where(layer == n, distance.round(9), beyond)
    return beyond


def _field_corners(model: Model) -> np.ndarray:
    """The corners (2, n) of the nodes of a model's fields, in km from its origin.

    Along an axis on which nothing varies, they lie 2 km to either side.
    """
    corners = []
    fields: list = [layer_field for layer in model.layers for layer_field in layer.field.values()]
    for field in fields or [None]:
        ranges = np.tile([-2.0, 2.0], (2, 1))
        if isinstance(field, Field):
            ranges = np.where(np.array(field.shape[:2])[:, None] > 1, field.ranges[:2], ranges)
        rotation = spline_axes(getattr(field, "x_azimuth", None))
        corners.append(rotation.T @ np.reshape(np.meshgrid(*ranges), (2, -1)))
    return np.hstack(corners)
