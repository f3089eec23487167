"""From tables of PP and PS times to SS times, and from pure-mode times to picks."""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmoveout.base.errors import InputError, InputWarning, require_float64
from jaxmoveout.base.table import Columns, Table, concatenate, from_rows
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.traveltimes.shared_legs import Arrivals, shear_legs
from jaxmoveout.traveltimes.time_surface import SurfaceFit, TimeSurface, fit_surface, trace_ends

_EVENT = ("reflector", "down", "up")
LEAST_TIME_ERROR = 1e-4  # s
FEWEST_NEIGHBOURS = 200


def pp_ps_to_ss(times: Columns) -> Table:
    """PP + PS = SS (Grechka and Tsvankin, 2002): a times table of SS from one of PP and PS.

    t_SS(x3, x4) = t_PS(x1, x3) + t_PS(x2, x4) − t_PP(x1, x2), where the PS rays leave x1 and x2
    with the PP ray's slopes. Sources and receivers must both vary, along a line or over an area.
    Each PP trace gives one SS trace, if its two PS partners lie within the data.
    """
    events = dict(_events(times))
    parts = [
        _shear_times(events[reflector, "P", "P"], converted)
        for (reflector, down, up), converted in events.items()
        if down == "P" != up and (reflector, "P", "P") in events
    ]
    if not parts:
        raise InputError(f"{Table(times).source} has no reflector with both PP and PS times")
    return concatenate(parts)


def picks_from_times(times: Columns, x: ArrayLike, y: ArrayLike) -> Table:
    """A picks table for each pure-mode event of a times table, at CMPs (x, y) in km.

    Values are the zero-offset limit of a smooth fit, so they have no spread-length bias. Traces on
    one line give ``p_line`` and ``vnmo``. Slopes need more than one midpoint, or slope columns.
    """
    rows = []
    for (reflector, down, up), event in _events(times):
        for cmp in np.stack(np.broadcast_arrays(x, y), -1).reshape(-1, 2) if down == up else ():
            fit = fit_surface(_around(event, cmp, _reach(event) / 2), pure=True)
            keys = dict(x=cmp[0], y=cmp[1], reflector=event["reflector"][0], mode=down)
            if np.hypot(*(cmp - fit.surface.centre)) > 1.1 * fit.surface.radii[1]:
                raise InputError(
                    f"no {down} times of reflector {reflector} lie near {cmp.tolist()}"
                )
            rows.append(keys | _pick(fit, cmp.astype(float)))
    if not rows:
        raise InputError(f"{Table(times).source} has no pure-mode times")
    return from_rows(rows)


def _events(times: Columns) -> Iterator[tuple[tuple, Table]]:
    require_float64()
    table = Table(times)
    table.require("sx", "sy", "rx", "ry", *_EVENT, "time")
    return table.select(np.isfinite(table["time"])).groups(*_EVENT)


def _midpoints(event: Table) -> np.ndarray:
    return trace_ends(event).reshape(-1, 2, 2).mean(1)


def _reach(event: Table) -> float:
    """The largest offset, or about the depth if that is more."""
    return max(
        np.hypot(event["rx"] - event["sx"], event["ry"] - event["sy"]).max(), event["time"].min()
    )


def _around(event: Table, centre: np.ndarray, radius: float) -> Table:
    distance = np.abs(_midpoints(event) - centre).max(1)
    return event.select(distance <= max(radius, np.sort(distance)[:FEWEST_NEIGHBOURS][-1]))


def _shear_times(pure: Table, converted: Table) -> Table:
    """A long survey is taken a patch at a time."""
    midpoints, width, parts = _midpoints(pure), _reach(pure), []
    middle = (midpoints.min(0) + midpoints.max(0)) / 2
    cells = np.round((midpoints - middle) / width)
    for cell in np.unique(cells, axis=0):
        patch, centre = pure.select((cells == cell).all(1)), middle + cell * width
        pp = fit_surface(_around(pure, centre, 0.7 * width), pure=True)
        ps = fit_surface(_around(converted, centre, width), pure=False)
        if not (_has_slopes(pp) and _has_slopes(ps)):
            raise InputError(f"{pure.source}: PP + PS = SS needs times at several midpoints")
        ends = trace_ends(patch)
        arrivals = Arrivals.padded(ends, pp.slopes(ends), patch["time"])
        found, time, partners = map(np.asarray, shear_legs(ps.surface, arrivals))
        good = np.isfinite(time) & ps.covers(partners.T).reshape(2, -1).all(0)
        rows = np.flatnonzero(good[: patch.rows])
        positions = dict(zip(("sx", "sy", "rx", "ry"), found[:, rows], strict=True))
        mode = converted["up"][0]
        parts.append(
            Table(positions, reflector=patch["reflector"][0], down=mode, up=mode, time=time[rows])
        )
    table = concatenate(parts)
    if table.rows < pure.rows / 4:
        message = f"only {table.rows} of {pure.rows} PP traces have PS partners within the data"
        warnings.warn(message, InputWarning, stacklevel=3)
    return table


def _has_slopes(fit: SurfaceFit) -> bool:
    return bool(fit.surface.terms[1].any())


def _pick(fit: SurfaceFit, cmp: np.ndarray) -> dict[str, float]:
    values, by_weight = jax.device_get(_zero_offset_limit(fit.surface, cmp))
    line = fit.surface.axes[0]
    names = ["tau0", "p_line", "vnmo"] if fit.on_line else ["tau0", "p1", "p2", "w11", "w12", "w22"]
    names = [name for name in names if _has_slopes(fit) or not name.startswith("p")]
    error = max(fit.rms, LEAST_TIME_ERROR)
    sigma = {name: error * np.linalg.norm(by_weight[name] @ fit.root) for name in names}
    # Midpoints on one line tell nothing of the slope across it.
    known = [name for name in names if sigma[name] > 1e-6 * error]
    if "p1" in names and not {1, 2} <= set(fit.surface.terms[1]):
        known = [name for name in known if name not in ("p1", "p2")]
    row = {"line_azimuth": float(np.degrees(np.arctan2(line[1], line[0])))} if fit.on_line else {}
    row |= {name: float(values[name]) for name in known}
    return row | {f"sigma_{name}": float(sigma[name]) for name in known}


@compiled()
def _zero_offset_limit(surface: TimeSurface, cmp: AnyArray) -> tuple[dict, dict]:
    """The columns of a pick, and their gradients over the surface's weights.

    At zero offset h, with m the midpoint: τ0 = t/2 in s, p = ∂τ0/∂m in s/km, and
    W = t·∂²t/∂h∂h in s²/km².
    """

    def terms(shift: Array, offset: Array) -> Array:
        return surface.basis(jnp.concatenate([cmp + shift - offset / 2, cmp + shift + offset / 2]))

    zero, line = jnp.zeros(2), surface.axes[0]
    time, slope = terms(zero, zero), jax.jacfwd(terms)(zero, zero)
    curvature = jax.jacfwd(jax.jacfwd(terms, 1), 1)(zero, zero)

    def columns(weights: AnyArray) -> dict[str, Array]:
        t0, p = weights @ time, weights @ slope / 2
        w = t0 * jnp.tensordot(weights, curvature, 1)
        pick = dict(tau0=t0 / 2, p1=p[0], p2=p[1], w11=w[0, 0], w12=w[0, 1], w22=w[1, 1])
        return pick | dict(p_line=p @ line, vnmo=(line @ w @ line) ** -0.5)

    return columns(surface.weights), jax.jacrev(columns)(surface.weights)
