"""A times or events table as the reflections under each CMP, from the top down."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Cell, Row, Table
from jaxmoveout.intervals.fits import Estimate, fit_times
from jaxmoveout.moveout.coverage import SHORTEST_SPREAD, geometry_fault, rough_depth
from jaxmoveout.moveout.event_errors import check_event_correlations, event_covariance, linearized
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, coefficients
from jaxmoveout.traveltimes.time_surface import trace_ends

_ETAS = ("eta1", "eta2", "eta3", "eta_azimuth")
_PLACES = ("cdp", "inline", "crossline", "x", "y")
SAME_MIDPOINT = 1e-3  # km: half the width of the bin whose traces make one CMP
NEIGHBOURS = 9  # CMPs whose times give a dipping target's slopes


class Reflection(NamedTuple):
    """One reflection at one CMP: its effective moveout, and any times that this was fitted to."""

    label: Cell
    effective: Estimate
    max_offset: float  # km
    times: Table | None = None  # at this CMP
    nearby: Table | None = None  # at this one and its neighbours

    @property
    def t0(self) -> float:
        """The two-way zero-offset time, in s."""
        return float(Coefficients(*self.effective.theta).t0)

    def sampled(self, form: Form) -> np.ndarray:
        """Offset vectors (2, traces) in km that stand for the spread: 16 distances along one
        azimuth, or along 12 if the form is azimuthal.
        """
        distance = np.linspace(0, self.max_offset, 17)[1:]
        angle = np.arange(12 if form.azimuthal else 1)[:, None] * np.pi / 12
        return np.stack([distance * np.cos(angle), distance * np.sin(angle)]).reshape(2, -1)


CmpReflections = tuple[Row, list[Reflection]]


def offsets(times: Table) -> np.ndarray:
    """The offset vectors (rows, 2) of a times table, from source to receiver, in km."""
    ends = trace_ends(times)
    return ends[:, 2:] - ends[:, :2]


def time_errors(times: Table) -> np.ndarray | None:
    """A table's `sigma_time` in s, or None unless every row has one."""
    sigma = times.get("sigma_time")
    return sigma if sigma is not None and np.isfinite(sigma).all() else None


def from_times(table: Table, form: Form) -> Iterator[CmpReflections]:
    """Each CMP's place and its P-wave reflections from the top down, with moveout fitted to a times
    table.

    Traces that are not sorted into CMPs, such as a shot gather, count as one CMP.
    """
    table.require("sx", "sy", "rx", "ry", "reflector", "time")
    is_p = np.logical_and.reduce([table[n] == "P" for n in ("down", "up") if n in table])
    table = table.select(is_p & np.isfinite(table["time"]))
    if not table.rows:
        raise InputError(f"{table.source} has no P-wave times")
    midpoint = trace_ends(table).reshape(-1, 2, 2).mean(1)
    cells = np.round((midpoint - midpoint[0]) / (2 * SAME_MIDPOINT))
    _, cmp, fold = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    is_sorted = np.median(fold) > 3 * len(np.unique(table["reflector"]))
    table = Table(
        table, cdp=cmp.ravel() + 1 if is_sorted else 1, x=midpoint[:, 0], y=midpoint[:, 1]
    )
    gathers = [gather for _, gather in table.groups("cdp")]
    centres = np.array([[gather["x"].mean(), gather["y"].mean()] for gather in gathers])
    for cdp, (gather, centre) in enumerate(zip(gathers, centres, strict=True), 1):
        nearest = np.argsort(np.hypot(*(centres - centre).T))[:NEIGHBOURS] + 1
        nearby = dict(table.select(np.isin(table["cdp"], nearest)).groups("reflector"))
        reflections = [
            _fitted(form, times, nearby[key]) for key, times in gather.groups("reflector")
        ]
        reflections.sort(key=lambda reflection: reflection.times["time"].min())  # type: ignore[index]
        x, y = np.round(centre, 9) + 0.0
        yield dict(cdp=cdp, x=x, y=y), reflections


def _fitted(form: Form, times: Table, nearby: Table) -> Reflection:
    """The reflection whose moveout is fitted to one event's times at one CMP.

    It raises `InputError` if the offsets cannot determine that form of moveout.

    ``nearby`` holds that event's times at this CMP and its neighbours, and is only passed on. A
    spread too short for η gives a warning.
    """
    offset = offsets(times)
    label = times["reflector"][0].item()
    if fault := geometry_fault(offset, form):
        raise InputError(f"{times.place(0)}: reflector {label}: {fault}")
    estimate = fit_times(form, offset, times["time"], time_errors(times))
    max_offset = float(np.hypot(*offset.T).max())
    if form.quartic and max_offset < SHORTEST_SPREAD * rough_depth(estimate.theta):
        message = f"{times.source}: the spread of reflector {label} is too short to give a sound η"
        warn(message)
    return Reflection(label, estimate, max_offset, times, nearby)


def available_form(table: Table, form: Form | None) -> Form:
    """The part of the requested form of moveout that an events table holds, or with no request, all
    that it holds.

    A missing η gives a warning, but missing azimuthal columns raise `InputError`.
    """

    def has(*names: str) -> bool:
        return all(name in table and np.isfinite(table[name]).any() for name in names)

    held = Form(has("w11", "w12", "w22"), has("eta") or has(*_ETAS[:3]))
    if form is None:
        return Form(held.azimuthal, has(*_ETAS[:3]) if held.azimuthal else held.quartic)
    if form.azimuthal and not (held.azimuthal and (has(*_ETAS[:3]) or not form.quartic)):
        needed = "w11, w12, w22" + ", eta1, eta2, eta3" * form.quartic
        raise InputError(f"{table.source} lacks {needed}; scan for them, or strip another moveout")
    if form.quartic and not held.quartic:
        message = f"{table.source} has no eta, so only the velocities are stripped"
        warn(message)
    return Form(form.azimuthal, form.quartic and held.quartic)


def from_events(table: Table, form: Form) -> Iterator[CmpReflections]:
    """Each CMP's place and its reflections from the top down, from an events table.

    Events that are incomplete or not ok are left out, with a warning.
    """
    check_event_correlations(table)
    table = _with_inputs(table, form)
    names = form.independent
    table.require(*names)
    usable = np.isfinite([table[name] for name in names]).all(0)
    usable &= np.isin(table.get("status", "ok"), ("ok", "", *["short-spread"] * (not form.quartic)))
    if not usable.any():
        raise InputError(
            f"{table.source} has no event with status ok and all of {', '.join(names)}"
        )
    for row in np.flatnonzero(~usable)[:1]:
        message = f"{(~usable).sum()} event(s) are incomplete or not ok, and are left out"
        warn(f"{table.place(row)}: {message}")
    places = [name for name in _PLACES if name in table]
    by = function_keys(table)
    for _, events in table.select(usable).groups(*by):
        _check_one_function(events)
        events = events.select(np.argsort(events["t0"]))
        found = [_picked(form, events.row(k), k + 1) for k in range(events.rows)]
        yield {name: events[name][0].item() for name in places}, found


def function_keys(table: Table) -> list[str]:
    """The columns that tell CMPs apart. Two seismic lines may use the same CDP numbers."""
    places = [name for name in _PLACES if name in table]
    if "cdp" not in table:
        return places
    known = [n for n in places if table[n].dtype.kind != "f" or np.isfinite(table[n]).all()]
    by = ["cdp"]
    for names in ("inline",), ("crossline",), ("x", "y"):
        more = [*by, *(name for name in names if name in known)]
        # A column that changes from event to event, such as a row number, marks no CMP.
        if more != by and np.median([group.rows for _, group in table.groups(*more)]) > 1:
            by = more
    return by


def _check_one_function(events: Table) -> None:
    """Warn if one CMP's times rise and then start again, as those of two places would."""
    starts = np.flatnonzero(np.diff(events["t0"]) < 0) + 1
    runs = np.split(events["t0"], starts)
    if starts.size and min(map(len, runs)) > 1 and runs[1][-1] > runs[0][0]:
        message = (
            "the times start again, but are stripped as one function with those before; if they "
            "belong to another place, tell the two apart by a column cdp, line, or x and y"
        )
        warn(f"{events.place(starts[0])}: {message}")


def _with_inputs(table: Table, form: Form) -> Table:
    """The table, with `vnmo` and `eta` filled in from their azimuthal columns if it lacks them.

    Both come from means over azimuth: 1/vnmo² = (w11 + w22)/2, and η = (η1 + η2)/2 − η3/8.
    """
    if "w11" in table and "w22" in table and "vnmo" not in table:
        table = Table(table, vnmo=((table["w11"] + table["w22"]) / 2) ** -0.5)
    if all(name in table for name in _ETAS[:3]) and "eta" not in table:
        table = Table(table, eta=(table["eta1"] + table["eta2"]) / 2 - table["eta3"] / 8)
    return table


def _picked(form: Form, row: Row, label: int) -> Reflection:
    """The reflection in a row of an events table, with the covariance that its errors imply.

    ``label`` names it if the row has no ``reflector``. With no ``max_offset``, the spread is taken
    to equal the depth, or twice the depth with η.
    """
    names = form.independent
    sigma = np.array([row.get(f"sigma_{name}", 0.0) for name in names], float)
    theta = np.array(coefficients({name: np.float64(row[name]) for name in names}))
    max_offset = float(row.get("max_offset", rough_depth(theta) * (1 + form.quartic)))
    reflection = Reflection(
        row.get("reflector", label), Estimate(theta, np.zeros((8, 8))), max_offset
    )
    if not (sigma.any() and reflection.t0 > 0):
        return reflection
    event = linearized(row, names, reflection.sampled(form))
    # A spread of unknown length implies no correlations.
    weight = np.ones_like(event.time)
    of_spread = event.fit_covariance(weight) if "max_offset" in row else np.eye(len(names))
    covariance = event_covariance(row, names, sigma, of_spread)
    jacobian = event.theta_jacobian
    return reflection._replace(effective=Estimate(theta, jacobian @ covariance @ jacobian.T))
