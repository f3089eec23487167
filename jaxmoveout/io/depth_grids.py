"""Grids of each fitted bottom's depth and its error, for mapping packages."""

import io
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxmoveout.base.display import round_step
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike, check_writable, replacing
from jaxmoveout.base.table import Table
from jaxmoveout.earth.model import Model, is_open
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.io.columns import unit_factor

FORMATS = ".zmap", ".xyz"
USUAL_NODES, MOST_NODES = 100, 2001  # along the longer side
NULL = -99999.0  # marks a ZMAP+ node that has no value


def write_depth_grids(
    path: PathLike, result: Result, *, grid_step: float | None = None, unit: str = "m"
) -> list[Path]:
    """Write the depth of each fitted bottom, and its standard deviation, as map grids.

    A name such as `OUT.zmap` gives `OUT.1.depth.zmap`, `OUT.1.std.zmap` and so on. No file is
    replaced until all are written. Depths are positive downwards. A node is null outside the
    outline of the data, and where the depth is unresolved.

    Args:
        path: Its ending gives the format: `.zmap` for ZMAP+, or `.xyz` for columns of x, y and the
            value, without the null nodes.
        result: The fit of a `Model` with layers, by the joint objective.
        grid_step: The distance between nodes, in km. By default it is a round number that gives
            100 to 250 nodes along the longer side.
        unit: That of the files' coordinates and depths, such as `"m"` or `"ft"`.

    Returns:
        The files that were written.
    """
    model = result.model
    km_per_unit = unit_factor("x", unit)
    check_grid_path(path)
    check_grids(model, result.residuals, grid_step)
    positions = _positions(result.residuals) / km_per_unit
    count = len(model.layers) - is_open(model)
    x, y = _map_axes(positions, grid_step and grid_step / km_per_unit, 1 / km_per_unit)
    nodes = np.array(np.meshgrid(x, y[::-1], indexing="ij"))
    inside = _within_hull(positions, nodes, x[1] - x[0])
    texts = {}
    for n in range(1, count + 1):
        depth, std = result.depth(n, *(nodes[:, inside] * km_per_unit))
        if not (known := np.isfinite(std)).any():
            warn(f"the depth of reflector {n} is unresolved, so its grids are empty")
        for name, values in ("depth", depth), ("std", std):
            grid = np.full(inside.shape, np.nan)
            grid[inside] = np.where(known, values / km_per_unit, np.nan)
            title = f"{name} of reflector {n} {model.layers[n - 1].bottom_name or ''}".strip()
            write = _zmap_text if Path(path).suffix.lower() == ".zmap" else _xyz_text
            texts[grid_path(path, n, name)] = write(nodes, grid, [title, f"x, y and z in {unit}"])
    with ExitStack() as stack:
        for file, text in texts.items():
            stack.enter_context(replacing(file)).write_text(text, encoding="utf-8")
    return list(texts)


def check_grids(model: object, tables: Sequence[Table], grid_step: float | None) -> None:
    """Refuse a model or a step that `write_depth_grids` would, so that no fit is wasted."""
    if not isinstance(model, Model) or len(model.layers) == is_open(model):
        raise InputError("grids of depth need a Model that has a bottom")
    _map_axes(_positions(tables), grid_step, 1.0)


def _positions(tables: Sequence[Table]) -> np.ndarray:
    """All the positions (2, points) in some tables, in km; or the origin, if there are none."""
    found = survey_positions(tables, slice(None))
    return found if found.size else np.zeros((2, 1))


def grid_path(path: PathLike, reflector: int, name: str) -> Path:
    """The file of one grid: OUT.zmap gives OUT.1.depth.zmap, for example."""
    return Path(path).with_suffix(f".{reflector}.{name}{Path(path).suffix}")


def check_grid_path(path: PathLike) -> None:
    """Refuse a name that has no known format, or that cannot be written."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(FORMATS)}")
    check_writable(grid_path(path, 1, "depth"))


def _map_axes(data: np.ndarray, step: float | None, kilometre: float) -> list[np.ndarray]:
    """The x and y of the nodes: multiples of the step, with one beyond the data on each side.

    ``data`` are positions (2, points). ``step`` is in their unit, and ``kilometre`` is 1 km in it.
    By default the step is a round number that gives 100 to 250 nodes along the longer side.
    """
    width = np.ptp(data, axis=1).max() or kilometre
    step = round_step(width / USUAL_NODES) if step is None else step
    if not width / MOST_NODES < step <= width:
        raise InputError(f"`grid_step` must be in km, and give 2 to {MOST_NODES:,} nodes a side")
    return [
        step * np.arange(np.ceil(coordinate.min() / step) - 1, coordinate.max() // step + 2)
        for coordinate in data
    ]


def _within_hull(data: np.ndarray, nodes: np.ndarray, margin: float) -> np.ndarray:
    """Whether each node lies in the convex hull of the data, widened by a margin.

    ``data`` are positions (2, points), and ``nodes`` (2, nx, ny). The hull is widened by three
    quarters of ``margin`` along x and y, so that a single line of data has an area too.
    """
    from scipy.spatial import ConvexHull

    centre = data.mean(1)
    corners = 0.75 * margin * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    hull = ConvexHull(((data.T - centre)[:, None] + corners).reshape(-1, 2))
    inside = np.ones(nodes.shape[1:], bool)
    for *normal, offset in hull.equations:
        inside &= np.tensordot(normal, nodes, 1) - np.dot(normal, centre) + offset <= 0
    return inside


def _zmap_text(nodes: np.ndarray, grid: np.ndarray, comments: Sequence[str]) -> str:
    """The text of a ZMAP+ file, for ``nodes`` (2, nx, ny) and the values (nx, ny) at them."""
    from zmapio import ZMAPGrid

    (west, south), (east, north) = nodes.min((1, 2)).round(6), nodes.max((1, 2)).round(6)
    text = io.StringIO()
    ZMAPGrid(
        comments=[f" {line}" for line in comments], name="jaxmoveout", z_values=grid,
        min_x=west, max_x=east, min_y=south, max_y=north,
        nodes_per_line=5, field_width=15, null_value=NULL, decimal_places=5,
    ).write(text)  # fmt: skip
    return text.getvalue()


def _xyz_text(nodes: np.ndarray, grid: np.ndarray, comments: Sequence[str]) -> str:
    """The text of a file with a row of x, y and the value for each node that is not NaN."""
    rows = np.c_[nodes[:, ~np.isnan(grid)].T, grid[~np.isnan(grid)]]
    text = io.StringIO()
    np.savetxt(text, rows, "%.12g %.12g %.5f", header="\n".join(comments))
    return text.getvalue()
