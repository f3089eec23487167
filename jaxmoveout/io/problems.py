"""An inverse problem straight from its files.

Events are moveout fits at CMPs, such as stacking-velocity functions, that name no reflector. Before
a fit they are either linked to the model's reflectors, as picks or as traveltimes, or left
unlinked, so that each is a small plane reflector of its own.
"""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.errors import InputError, InputWarning, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import has_values, lack_of_values
from jaxmoveout.data.horizons import MIGRATED
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.plans import plan_of
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Model, is_open
from jaxmoveout.gathers.correction import with_moveout
from jaxmoveout.gathers.event_times import times_of_events
from jaxmoveout.gathers.picking import linked_events, picks_from_events
from jaxmoveout.gathers.unlinked import placed_functions, unlinked_events
from jaxmoveout.inverse.problem import Problem
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.io.columns import is_events, parse_headings
from jaxmoveout.io.constraint_reader import parse_constraints
from jaxmoveout.io.delimited import HEADER_WITHIN, MAX_LINES
from jaxmoveout.io.gather_reader import holds_gathers
from jaxmoveout.io.horizon_files import read_horizon
from jaxmoveout.io.model_reader import parse_model
from jaxmoveout.io.parsing import table_header
from jaxmoveout.io.tables import read_coordinates, read_planned, read_table
from jaxmoveout.io.text import read_text
from jaxmoveout.io.toml_text import read_toml
from jaxmoveout.io.velocity_functions import is_velocity_functions
from jaxmoveout.io.well_tables import NO_POSITION
from jaxmoveout.media.isotropic import Isotropic
from jaxmoveout.parameters.constraints import Constraints

NEAR_SURVEY = 2.0  # km: a well with no position needs other data this near to x = y = 0
FAR_APART = 200.0  # km: the tables of one survey lie nearer together


class EventUse(NamedTuple):
    """The options of `read_problem` that say what becomes of events and velocity functions."""

    as_picks: bool = False
    unlinked: bool = False
    coordinates: PathLike | None = None
    spacing: float | None = None

    @property
    def is_placed(self) -> bool:
        """Whether the options give the functions positions, by coordinates or by a CDP spacing."""
        return self.coordinates is not None or self.spacing is not None


def read_problem(
    model: PathLike,
    *tables: PathLike,
    noise: str | Mapping[str, float | str] | None = None,
    objective: Literal["joint", "rebuilt"] = "joint",
    loss: Literal["squares", "huber", "cauchy"] = "squares",
    keys_only: bool = False,
    from_north: bool = False,
    covariance: ArrayLike | None = None,
    unlinked: bool = False,
    coordinates: PathLike | None = None,
    cdp_spacing: float | None = None,
    horizons: Mapping[int | str, PathLike] | None = None,
    function_units: str | None = None,
) -> Problem:
    """Build a `Problem` from a model file, with its constraints, and files of tables.

    Events from `scan` become the P-wave times that they stand for, so that η and the spread count.
    They become picks instead, as by `picks_from_events`, if they have no `max_offset`, if the
    objective is the rebuilt one, or if the model is one homogeneous isotropic layer over a plane.
    They become `unlinked_events` if that is asked for, if horizons are among the data, or if the
    model's last layer has a field and no bottom.

    Args:
        model: A TOML model file.
        *tables: Files of anything that `read_table` reads. Gathers go to `invert_gathers` instead.
        noise: Standard deviations where a table gives none, as for `Problem`.
        objective: `"joint"` or `"rebuilt"`, as for `Problem`.
        loss: `"squares"`, `"huber"` or `"cauchy"`, as for `Problem`.
        keys_only: Take the model's own predictions in place of the tables' values, which may then
            be faulty. That suits `feasibility` and `ensemble`. A table stands for the cells that it
            measures, with its own errors. With `noise`, it stands instead for the columns named
            there, in every row and with those errors, and for any others that have a `sigma_`.
        from_north: The tables' azimuths run clockwise from north (+y), not from +x towards +y.
        covariance: A full covariance matrix of the data, as for `Problem`.
        unlinked: Whether events and velocity functions belong to no reflector of the model.
        coordinates: A file of `cdp`, `x` and `y`, for functions that have only CDP numbers.
        cdp_spacing: Or else the distance in km between CDP numbers along a line.
        horizons: Files for `read_horizon`, each under the number or the name of its reflector.
        function_units: Those of velocity functions that state none, as `units` of `read_table`.

    Returns:
        The problem.

    Examples:
        With the files that `jaxmoveout demo` leaves.

        ```python
        problem = jm.read_problem("start.toml", "picks.csv", noise="tau0=1%,p=1%,w=2%")
        ```
    """
    start, constraints = read_start(model)
    use = EventUse(objective == "rebuilt", unlinked, coordinates, cdp_spacing)
    picked = [read_horizon(path, reflector) for reflector, path in (horizons or {}).items()]
    if keys_only:
        named = parse_noise(noise).levels

        def read(path: PathLike) -> Table:
            if _holds_functions(path):
                return read_tables([path], from_north, None, function_units)[0]
            return read_planned(path, from_north, named)

        data = _read_each(tables, read)
        data = [plan_of(table, named) for table in as_data(start, data + picked, use)]
    else:
        data = as_data(start, read_tables(tables, from_north, None, function_units) + picked, use)
    return Problem(
        start,
        *data,
        constraints=constraints,
        noise=noise,
        objective=objective,
        loss=loss,
        covariance=covariance,
    )


def read_start(path: PathLike) -> tuple[Model, Constraints]:
    """Read a model and its constraints, from one reading of their file."""
    file = read_toml(path)
    model = parse_model(file)
    return model, parse_constraints(file, model)


def read_tables(
    paths: Sequence[PathLike],
    from_north: bool,
    heads: Mapping[Path, Sequence[float]] | None = None,
    units: str | None = None,
) -> list[Table]:
    """Read the tables of a fit, each by `read_table`. A file of gathers is refused.

    With ``from_north``, their azimuths run clockwise from north. ``heads`` gives the x, y and any
    rig-floor height (km) of some files' wells, by resolved path. The ``units``, such as "ms,ft/s",
    are those of velocity functions, and are refused if there are none.
    """

    def read(path: PathLike) -> Table:
        head = (heads or {}).get(Path(path).resolve())
        file_units = units if units and _holds_functions(path) else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            table = read_table(path, from_north=from_north, well_head=head, units=file_units)
        for warning in caught:  # a fit has several kinds of file, so its option has a longer name
            warn(str(warning.message).replace("`units", "`function_units"))
        return table

    tables = _read_each(paths, read)
    if units and not any(map(is_events, tables)):
        raise InputError("`function_units` needs velocity functions")
    return tables


def _holds_functions(path: PathLike) -> bool:
    """Whether a file holds velocity functions or events, as cards or as a table."""
    text = read_text(path, most_lines=MAX_LINES)
    if is_velocity_functions(text):
        return True
    header = table_header(text.split("\n", HEADER_WITHIN))
    return header is not None and is_events(
        [name or "" for name, _ in parse_headings(header.cells)]
    )


def _read_each(paths: Sequence[PathLike], read: Callable[[PathLike], Table]) -> list[Table]:
    """Apply ``read`` to each file, after refusing any that holds gathers."""
    for path in filter(holds_gathers, paths):
        raise InputError(f"{path} holds gathers; scan them, or fit them with invert_gathers")
    return [read(path) for path in paths]


def are_unlinked(model: Model, tables: Sequence[Table], use: EventUse) -> bool:
    """Whether the events among some tables are taken to belong to no reflector.

    They are if the user says so, if the model's last layer has a field and no bottom, or if a
    time-migrated horizon is among the tables.
    """
    return use.unlinked or is_open(model) or any(MIGRATED in table for table in tables)


def as_data(model: Model, tables: Sequence[Table], use: EventUse) -> list[Table]:
    """The tables with their events turned into data that a model predicts; others are unchanged.

    Events stay unlinked if `are_unlinked` says so. Otherwise they become traveltimes; or picks, if
    ``use`` asks for that, if their spread is unknown, or if the model's moveout is exactly
    hyperbolic. ``use`` may also give positions to their CDP numbers. Tables that lie too far apart
    are refused.
    """
    coordinates = read_coordinates(use.coordinates) if use.coordinates else None
    unlinked = are_unlinked(model, tables, use)
    data = list(tables)
    if (use.unlinked or use.is_placed) and not any(map(is_events, tables)):
        raise InputError("`unlinked`, `coordinates` and `cdp_spacing` need velocity functions")
    for index, table in enumerate(tables):
        if not is_events(table):
            continue
        if unlinked:
            data[index] = unlinked_events(table, coordinates=coordinates, cdp_spacing=use.spacing)
        else:
            table = placed_functions(table, coordinates, use.spacing) if use.is_placed else table
            data[index] = _picks_or_times(
                table, use.as_picks or _is_hyperbolic(model), len(model.layers)
            )
        data[index].unread = table.unread  # so that a fit can name their unknown columns too
    _check_placed(data)
    return data


def _check_placed(tables: list[Table]) -> None:
    """Refuse tables that cannot belong to one survey, since they lie too far apart.

    A well with no position stands at x = y = 0, which will do only if the survey is there.
    """
    unplaced = [table for table in tables if NO_POSITION.format(table.source) in table.notes]
    others = [
        table for table in tables if unplaced and all(table is not other for other in unplaced)
    ]
    if (positions := survey_positions(others)).size and np.hypot(*positions).min() > NEAR_SURVEY:
        raise InputError(
            f"{unplaced[0].source} gives no position, and the other data lie far from x = y = 0; "
            "add the columns Easting and Northing, or give its x and y as `well_head`"
        )
    placed = [
        (table.source, xy.mean(1)) for table in tables if (xy := survey_positions([table])).size
    ]
    for (first, here), (second, there) in itertools.pairwise(placed):
        if (distance := np.hypot(*(here - there))) > FAR_APART:
            raise InputError(
                f"{first} and {second} lie {distance:,.0f} km apart; check their units, and give "
                "velocity functions the survey's own `coordinates`"
            )


def as_measurements(model: Model, tables: Sequence[Table], use: EventUse) -> list[Table]:
    """Convert tables as `as_data` does, and refuse any that holds no measured values."""
    data = as_data(model, tables, use)
    for table in data:
        if not has_values(table):
            raise InputError(lack_of_values(table))
    return data


def _picks_or_times(events: Table, as_picks: bool, layers: int) -> Table:
    """Link events to reflectors, and turn them into traveltimes along their fitted moveout.

    They become picks instead with ``as_picks``, or if the length of their spread is unknown. For
    traveltimes, events that form more horizons than the model has ``layers`` are refused.
    """
    has_spread = (events.get("max_offset", 0) > 0) | ~with_moveout(events)
    if as_picks or "max_offset" not in events or not has_spread.all():
        return picks_from_events(events)
    linked = linked_events(events)
    times = [f"{rows['t0'].mean():.3f}" for _, rows in linked.groups("reflector")]
    if len(times) > layers:
        raise InputError(
            f"{events.source} has {len(times)} horizons, near {', '.join(times)} s, and the model "
            f"has {layers} layer(s); add layers, or scan for the wanted ones with `t0` and "
            "`follow`"
        )
    return times_of_events(linked.select(with_moveout(linked)))


def _is_hyperbolic(model: Model) -> bool:
    """Whether a model is one homogeneous isotropic layer, over a plane or a missing bottom.

    Its moveout is then a hyperbola, so picks lose nothing.
    """
    if len(model.layers) != 1 or not isinstance(model.layers[0].medium, Isotropic):
        return False
    layer = model.layers[0]
    is_plane = layer.bottom is None or isinstance(layer.bottom, Plane)
    has_gradient = any(one is not None for one in (layer.kx, layer.ky, layer.kz))
    return is_plane and not has_gradient and not layer.field
