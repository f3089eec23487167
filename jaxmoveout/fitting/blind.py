"""Blind wells: each well's tops, predicted by a fit to all the other data."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kind import as_text
from jaxmoveout.data.vsp import VSP
from jaxmoveout.data.wells import WELLS, connected_groups, parent_names
from jaxmoveout.fitting.inversion import result_at
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage

SAME_WELL = 0.05  # km: a top with no name belongs to a well that is this near
# How far in km a well's tops may lie from the head at which its check shots stand.
LARGEST_DEVIATION = 2.0


def blind_wells(result: Result, progress: bool = True) -> Table:
    """Predict each well's tops without that well, to test a depth conversion and its errors.

    For each well, the fit is repeated from `result` without its tops and its check shots.
    Sidetracks go with their parent. A column `well` names the wells; without one, tops within 50 m
    of each other are of one well. Check shots that name no well of the tops go with the nearest,
    within 2 km, and the `notes` say which. Errors and priors that `result` estimated stay as they
    are.

    Args:
        result: A fit whose data include well tops, by the joint objective.
        progress: Whether a long run reports each well on standard error.

    Returns:
        A row for each top, in km: its `well`, `well_x`, `well_y`, `reflector` and `depth`; the
            `predicted` depth; the `mistie`, which is predicted minus observed; and `sigma_mistie`,
            from the errors of the prediction and of the top. Where the other data leave the depth
            unresolved, that is infinite and there is no prediction. The `notes` sum the misties up.

    Raises:
        InputError: If the fit had no well tops.
    """
    setup, say = setup_of(result.problem), slow_progress(progress)
    rows = well_data_rows(result.problem)
    tops = rows.select(np.isfinite(rows["depth"]))
    tables, names = [], list(dict.fromkeys(tops["well"].tolist()))
    for count, name in enumerate(names, 1):
        say(f"blind well {count} of {len(names)}: {name}")
        well_tops = tops.select(tops["well"] == name)
        blind = _refitted(result, rows["place"][rows["well"] == name])
        depth, std = blind.depth(well_tops["reflector"], well_tops["well_x"], well_tops["well_y"])
        depth = np.where(np.isinf(std), np.nan, depth)
        error = np.hypot(std, blind.error_scale * setup.sigma[well_tops["place"]])
        status = np.where(
            np.isinf(std), "unresolved", "ok" if blind.converged else blind.status.label
        )
        well_tops = well_tops.select(columns=["well", *WELLS.keys, "depth"])
        tables.append(
            Table(
                well_tops,
                predicted=depth,
                mistie=depth - well_tops["depth"],
                sigma_mistie=error,
                status=status,
            )
        )
    table = concatenate(tables)
    table.notes = _summary(table) + rows.notes
    return table


def well_data_rows(problem: Problem) -> Table:
    """A table of every measured well top and VSP time, with its well, its map position, and its
    index ``place`` in the problem's vector of data.

    Only tops have a ``depth``. Sidetracks take their parent's name. Check shots that name no well
    of the tops are given the nearest one within `LARGEST_DEVIATION`, or else none, and a note says
    which.
    """
    setup = setup_of(problem)
    by_dataset = zip(
        setup.datasets, setup.system.split(np.arange(len(setup.observed))), strict=False
    )
    parts = [
        _rows(dataset, places) for dataset, places in by_dataset if dataset.kind in (WELLS, VSP)
    ]
    if not any(dataset.kind is WELLS for dataset in setup.datasets):
        raise InputError("blind wells need a table of well tops among the data")
    rows = concatenate(parts)
    rows = rows.select(np.asarray(setup.objective.noise.used)[rows["place"]])
    rows = Table(rows, well=parent_names(rows["well"]))
    is_top = np.isfinite(rows["depth"])
    tops = rows.select(is_top)
    tops = Table(tops, well=_well_names(tops))
    shots = []
    for (source, name), times in rows.select(~is_top).groups("source", "well"):
        gaps = np.hypot(*(tops[axis] - times[axis].mean() for axis in ("well_x", "well_y")))
        if name not in tops["well"]:
            name = tops["well"][gaps.argmin()] if gaps.min() < LARGEST_DEVIATION else ""
            fate = f"are withheld with {name}, the nearest" if name else "are never withheld"
            tops.notes += (f"The check shots of {source} name no well of the tops, and {fate}.",)
        shots.append(Table(times, well=name))
    rows = concatenate([tops, *shots])
    rows.notes = tops.notes
    return rows


def _rows(data: Dataset, places: np.ndarray) -> Table:
    """A table of the well, source file, map position (km), reflector, depth (km) and ``place`` of
    each row of one dataset of tops or VSP times.

    ``places`` holds the indices of the dataset's values in the problem's vector of data. A VSP row
    has its receiver's position, and no reflector or depth.
    """
    table, is_tops = data.table, data.kind is WELLS
    x, y = ("well_x", "well_y") if is_tops else ("rx", "ry")
    return Table(
        dict(well=as_text(table.get("well", np.full(table.rows, ""))), source=table.source),
        well_x=table[x],
        well_y=table[y],
        reflector=as_text(table["reflector"]) if is_tops else "",
        depth=data.observed[0] if is_tops else np.nan,
        place=places[: table.rows],
    )


def _well_names(rows: Table) -> np.ndarray:
    """The name of each top's well. A top with none joins those within `SAME_WELL` of it.

    Wells with no name at all are numbered. Two named wells stay apart however near they are, as
    they may start from one platform.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    names = rows["well"]
    is_named = names != ""
    keys = np.c_[rows["well_x"], rows["well_y"], is_named]
    places, which = np.unique(keys, axis=0, return_inverse=True)
    pairs = KDTree(places[:, :2]).query_pairs(SAME_WELL, output_type="ndarray")
    pairs = pairs[places[pairs, 2].min(1) == 0].T
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(places),) * 2)
    near = connected_components(graph, directed=False)[1][which.ravel()]
    alone = np.arange(rows.rows)
    near = np.where(np.isin(near, near[~is_named]), near, -1 - alone)
    first = connected_groups(near, np.where(is_named, names, alone.astype(str)))
    known = dict(zip(first[is_named].tolist(), names[is_named].tolist(), strict=True))
    numbers = {row: f"well {n}" for n, row in enumerate(np.unique(first).tolist(), 1)}
    return np.array([known.get(row, numbers[row]) for row in first.tolist()])


def _refitted(result: Result, withheld: np.ndarray) -> Result:
    """Repeat a fit from its result, without the data at the indices ``withheld``."""
    whole: Setup = setup_of(result.problem)
    noise = whole.objective.noise.restricted(~np.isin(np.arange(len(whole.observed)), withheld))
    setup = whole._replace(objective=replace(whole.objective, noise=noise))
    start = Candidates.untried(np.zeros(1, int), result.x[None])
    fit = Multistart(setup.observed[None], np.zeros(1, int)).finished(Stage(setup.fitter), start)
    return result_at(with_setup(result.problem, setup), fit)[0]


def _summary(table: Table) -> tuple[str, ...]:
    """Notes that compare the rms mistie with the stated errors, and count the unresolved tops."""
    known = table.select(np.isfinite(table["sigma_mistie"]))
    notes = [f"Without their own well, {table.rows - known.rows} top(s) are unresolved."]
    notes = notes[: known.rows < table.rows]
    if known.rows:
        wells = len(set(known["well"].tolist()))
        mistie, error = known["mistie"], known["sigma_mistie"]
        rms, stated, ratio = (
            np.sqrt(np.mean(values**2)) for values in (mistie, error, mistie / error)
        )
        notes.insert(
            0,
            f"The misties of {known.rows} tops in {wells} well(s) are {1000 * rms:.1f} m rms, and "
            f"their stated errors {1000 * stated:.1f} m. The rms of their ratio is {ratio:.2f}; "
            "for errors of the right size it is near 1.",
        )
    return tuple(notes)
