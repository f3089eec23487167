"""Moveout fits and layer stripping, from table to table."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal

import numpy as np

from jaxmoveout.base.correlations import PREFIX
from jaxmoveout.base.errors import InputError, require_float64, suggestion, warn
from jaxmoveout.base.table import Columns, Row, Table, from_rows
from jaxmoveout.data.quantities import time_unit
from jaxmoveout.intervals.fits import Estimate
from jaxmoveout.intervals.methods import (
    by_dix,
    by_ray_tracing,
    by_vils_on_moveout,
    by_vils_on_times,
)
from jaxmoveout.intervals.reflections import (
    Reflection,
    available_form,
    from_events,
    from_times,
    offsets,
)
from jaxmoveout.moveout.coverage import line_azimuth
from jaxmoveout.moveout.nonhyperbolic import Form, form_named, report
from jaxmoveout.traveltimes.sampling import COARSE, error_size

METHODS = ("vils", "dix", "exact")
FASTEST_ROCK = 8.0  # km/s, that of the upper mantle


def fit_moveout(times: Columns, moveout: str = "eta") -> Table:
    """An events table, from a least-squares fit of a moveout equation to each CMP's P-wave times.

    The equation is that of `moveout_time`. Traces with the same midpoint make a CMP; traces that
    are not sorted so, such as a shot gather, count as one.

    Args:
        times: A times table with `sx`, `sy`, `rx` and `ry` in km, `reflector`, and `time` in s.
            Standard deviations follow from `sigma_time`, or without it from the misfit.
        moveout: `hyperbola`, `ellipse`, `eta` or `orthorhombic`. The second and the last need at
            least three azimuths, and η needs offsets of about twice the depth.

    Returns:
        One row for each CMP and reflector: `cdp`, `x` and `y`; `t0` in s; the moveout's columns, as
            from `scan`, with their `sigma_` and `corr_` columns; `max_offset` in km; and `status`.

    Raises:
        InputError: There are no P-wave times, or their geometry cannot give this moveout.
    """
    require_float64()
    form = form_named(moveout)
    rows = [
        place
        | report(form, *reflection.effective[:2])
        | dict(max_offset=reflection.max_offset)
        | dict(line_azimuth=line_azimuth(offsets(reflection.times)))  # type: ignore[arg-type]
        | dict(status=reflection.effective.status)
        for place, reflections in from_times(Table(times), form)
        for reflection in reflections
    ]
    return _checked(rows)


def strip(
    table: Columns,
    moveout: str | None = None,
    method: Literal["vils", "dix", "exact"] | None = None,
    *,
    slopes: Literal["times", "moveout"] | None = None,
    vs_vp: float = 0.5,
) -> Table:
    """Interval P-wave moveout for each CMP and layer, from a times or an events table.

    With Δ for the event at a layer's bottom less that at its top, `dix` takes, along each azimuth
    (Wang and Tsvankin, 2009, equations 10 and 11),

        V² = Δ(t0·V²) / Δt0
        V⁴·(1 + 8η) = Δ(t0·V⁴·(1 + 8η)) / Δt0

    `vils` (velocity-independent layer stripping) strips the times themselves, as `vils_times` does,
    and fits `moveout_time` to what is left. `exact` fits one flat homogeneous layer for each event
    by ray tracing. All three report a flat layer's moveout; for a dipping or curved target, give
    `vils_times` to `invert`.

    Args:
        table: Events, with `t0` in s and `vnmo` in km/s or more, as from `scan`; or a times table.
        moveout: As for `fit_moveout`. By default what the events hold, or `eta` for times.
        method: `vils`, `dix` or `exact`. The default is `vils`, or `dix` for events without η.
        slopes: Where `vils` takes its slopes from: the `times`, which is the default if there are
            any, or the fitted `moveout`.
        vs_vp: The ratio vs0/vp0 that `exact` assumes.

    Returns:
        One row for each CMP and layer: `layer`; `t0`, the two-way time within it, s; its moveout,
            with `sigma_` and `corr_` columns if the input has errors; `t0_bottom`; and `status`.
            Two statuses keep their values: `too-fast`, above 8 km/s, and `coarse-sampling`,
            where `vils` has too few traces to interpolate. Each but `ok` gives an `InputWarning`.

    Raises:
        InputError: The table lacks what the moveout needs, or an option is unknown.

    Examples:
        >>> events = dict(t0=[1.0, 2.0], vnmo=[2.0, 2.5])
        >>> jm.strip(events)["vnmo"].round(4)
        array([2.    , 2.9155])
    """
    require_float64()
    table = Table(table)
    form = form_named(moveout) if moveout else None
    has_times = "sx" in table or "time" in table
    form = (form or Form(False, True)) if has_times else available_form(table, form)
    method = method or ("vils" if has_times or form.quartic else "dix")
    slopes = slopes or ("times" if has_times else "moveout")
    for name, given, known in (
        ("method", method, METHODS),
        ("slopes", slopes, ("times", "moveout")),
    ):
        if given not in known:
            raise InputError(f"unknown {name} {given!r}; {suggestion(given, known)}")
    if slopes == "times" and not has_times:
        raise InputError(f"{table.source} holds events, so slopes cannot come from times")
    if not 0 < vs_vp < 0.8:
        raise InputError("vs0/vp0 must lie between 0 and 0.8")
    pairwise = {"times": by_vils_on_times, "moveout": by_vils_on_moveout}[slopes]
    pairwise = by_dix if method == "dix" else pairwise
    rows, coarse = [], []
    for place, reflections in (from_times if has_times else from_events)(table, form):
        ordered, estimates = list(_in_order(reflections)), {}
        if method == "exact" and ordered:
            estimates = dict(
                zip(map(id, ordered), by_ray_tracing(form, ordered, vs_vp), strict=True)
            )
        else:
            estimates = {
                id(bottom): pairwise(form, top, bottom)
                for top, bottom in zip(ordered, ordered[1:], strict=False)
            }
        for reflection in reflections:
            estimate = estimates.get(id(reflection), _unstripped(reflection, ordered))
            values = report(form, *estimate[:2]) | dict(t0_bottom=reflection.t0)
            speed = values.get("vfast", values["vnmo"])
            fastest = FASTEST_ROCK * (1 + 1e-9) / time_unit(reflection.t0)
            too_fast = estimate.status == "ok" and speed > fastest
            status = "too-fast" if too_fast else estimate.status
            rows.append(place | dict(layer=reflection.label) | values | dict(status=status))
            if status == COARSE:
                coarse.append(estimate.sampling_error)
    if coarse:
        message = (
            f"{len(coarse)} interval(s) have status {COARSE}: their stripped times may err by "
            f"{error_size(np.array(coarse))}. Give times at more offsets; if they are noisy, give "
            "their sigma_time"
        )
        warn(message)
    return _checked(rows)


def _in_order(reflections: list[Reflection]) -> Iterator[Reflection]:
    """The reflections that are later than all before them, and so bound a layer of some
    thickness.
    """
    latest = 0.0
    for reflection in reflections:
        if reflection.t0 > latest:
            latest = reflection.t0
            yield reflection


def _unstripped(reflection: Reflection, ordered: list[Reflection]) -> Estimate:
    """The estimate for a reflection that was not stripped.

    The first layer, or a pick at time zero, has nothing above it, and keeps its effective moveout.
    Any other keeps its own failure, or else fails as `no-thickness`. ``ordered`` are the
    reflections whose t0 rises, from the top down.
    """
    is_first = reflection.t0 == 0 or (ordered and reflection is ordered[0])
    return (
        reflection.effective
        if is_first or reflection.effective.status != "ok"
        else Estimate.failed("no-thickness")
    )


def _checked(rows: list[Row]) -> Table:
    """The rows as a table, without optional columns that are all NaN. Rows that failed, or are too
    fast, give a warning.
    """
    failed = Counter(row["status"] for row in rows if row["status"] not in ("ok", COARSE))
    if fast := failed.pop("too-fast", 0):
        message = (
            f"{fast} interval(s) have status too-fast: over {FASTEST_ROCK:g} km/s, faster than "
            "crustal rock. Check the units, and look for picks too close in time or over steep dips"
        )
        warn(message)
    if failed:
        warn(f"rows with no answer: {dict(failed)}")
    table = from_rows(rows)
    optional = [name for name in table if name.startswith(("sigma_", PREFIX, "line_azimuth"))]
    empty = [name for name in optional if np.isnan(table[name]).all()]
    return table.select(columns=[name for name in table if name not in empty])
