"""First guesses at layers' bottoms, from whatever times and slopes the data hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kinds import PICKS, TIMES
from jaxmoveout.data.terms import RayTerm
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.moveout.rebuild import fit_interface, reflection_points
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.parameters.naming import values_of
from jaxmoveout.parameters.vector import Parameters

_SLOTS = ("tau0", "p1", "p2")


class BottomPicks(NamedTuple):
    """Zero-offset rays whose τ0, p1 and p2 are ``factor`` times the data at ``index`` (3, rays)."""

    route: Route
    positions: Any
    index: Any
    factor: Any

    @property
    def layers(self) -> list[int]:
        return [int(bottom) - 1 for bottom in np.unique(self.route.interface[-1])]


def find_bottom_picks(model: Model, datasets: list[Dataset]) -> BottomPicks | None:
    """Picks where a layer's bottom has them, or else its times at the shortest offsets."""
    firsts = np.cumsum([0] + [dataset.size for dataset in datasets])
    tables: list[Table] = []
    for kind, guides_of in ((PICKS, _from_picks), (TIMES, _from_times)):
        covered = [bottom for table in tables for bottom in np.unique(table["bottom"])]
        for dataset, first in zip(datasets, firsts, strict=False):
            if isinstance(dataset.term, RayTerm) and dataset.term.kind == kind:
                table = guides_of(dataset, first)
                wanted = (table["bottom"] <= len(model.layers)) & ~np.isin(table["bottom"], covered)
                tables.append(table.select(wanted & (table["tau0_factor"] > 0)))
    if not sum(table.rows for table in tables):
        return None
    rays = concatenate(tables)
    return BottomPicks(
        plan_route(model, rays["reflector"], rays["mode"], (rays.rows,)),
        np.array([rays["x"], rays["y"]], float),
        np.array([rays[slot] for slot in _SLOTS]),
        np.array([rays[f"{slot}_factor"] for slot in _SLOTS], float),
    )


@compiled()
def guessed_bottoms(
    parameters: Parameters, bottom_picks: BottomPicks, x: Any, observed: Any
) -> Array:
    """x (lanes, free) with each bottom where the present layers above it put its picks, or NaN."""

    def lane(x: Array, observed: Array) -> Array:
        model = parameters.model(x)
        picks = jnp.concatenate(
            [bottom_picks.positions, observed[bottom_picks.index] * bottom_picks.factor]
        )
        foot = reflection_points(model, bottom_picks.route, picks)
        for index, layer in enumerate(model.layers):
            weight = (bottom_picks.route.interface[-1] == index + 1).astype(float)
            model = model.with_layer(index, bottom=_fit(layer.bottom, foot, weight))
        return parameters.coordinates(
            values_of(model, parameters.layout)[np.array(parameters.free)]
        )

    return jax.vmap(lane)(x, observed)


def _fit(bottom: Any, foot: Any, weight: Array) -> Any:
    fitted = fit_interface(bottom, foot, weight)
    if not hasattr(bottom, "dip"):
        return fitted
    # Should the azimuth be held, the dip to start from is the one along it.
    held = 0.0 if bottom.azimuth is None else bottom.azimuth
    sign = jnp.where(jnp.cos(jnp.radians(fitted.azimuth - held)) < 0, -1, 1)  # type: ignore[union-attr]
    return type(bottom)(fitted.depth, sign * fitted.dip, fitted.azimuth + 90 * (1 - sign))  # type: ignore[union-attr]


def _slot(dataset: Dataset, first: int, column: str, factor: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = dataset.table.rows
    if column not in dataset.columns or dataset.observed is None:
        return np.zeros(rows, int), np.zeros(rows)
    place = dataset.columns.index(column)
    return first + place * rows + np.arange(rows), np.isfinite(dataset.observed[place]) * factor


def _table(dataset: Dataset, slots: list[tuple], **columns: Any) -> Table:
    for name, (index, factor) in zip(_SLOTS, slots, strict=True):
        columns |= {name: index, f"{name}_factor": factor}
    bottom = dataset.term.route.interface[-1]
    names = dataset.table["reflector"]
    reflector = (names.astype(int) if names.dtype.kind == "f" else names).astype(str)
    return Table(columns, reflector=reflector, bottom=bottom)


def _from_picks(dataset: Dataset, first: int) -> Table:
    table = dataset.table
    line = np.radians(np.nan_to_num(table.get("line_azimuth", np.zeros(table.rows))))
    slots = [_slot(dataset, first, "tau0", 1.0)]
    for column, share in (("p1", np.cos(line)), ("p2", np.sin(line))):
        own, along = _slot(dataset, first, column, 1.0), _slot(dataset, first, "p_line", share)
        slots.append(
            (np.where(own[1] > 0, own[0], along[0]), np.where(own[1] > 0, own[1], along[1]))
        )
    return _table(dataset, slots, x=table["x"], y=table["y"], mode=table["mode"])


def _from_times(dataset: Dataset, first: int) -> Table:
    table, bottom = dataset.table, dataset.term.route.interface[-1]
    pure = table["down"] == table["up"]
    # A converted wave takes about three times the one-way P time.
    index, factor = _slot(dataset, first, "time", np.where(pure, 1 / 2, 1 / 3))
    offset = np.hypot(table["rx"] - table["sx"], table["ry"] - table["sy"])
    for rows in bottom == np.unique(bottom)[:, None]:
        if (measured := rows & (factor > 0)).any():
            factor[rows & (offset > np.quantile(offset[measured], 0.1))] = 0
    level = np.zeros(table.rows, int), np.zeros(table.rows)
    x, y = (table["sx"] + table["rx"]) / 2, (table["sy"] + table["ry"]) / 2
    mode = np.where(pure, table["down"], "P")
    return _table(dataset, [(index, factor), level, level], x=x, y=y, mode=mode)
