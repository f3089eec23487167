"""From pure-mode times to picks: each reflection's zero-offset time, slopes and NMO ellipse."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmoveout.base.correlations import correlation_columns, correlation_names
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table, from_rows
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.traveltimes.events import LEAST_TIME_ERROR, around, events_of, has_slopes, reach_of
from jaxmoveout.traveltimes.sampling import COARSE, FEW_COARSE
from jaxmoveout.traveltimes.time_surface import SurfaceFit, TimeSurface, fit_surface

# In noise, the degree that best predicts the times leaves out a term of the moveout that still
# biases its curvature at zero offset, by many standard deviations.
EXTRA_DEGREES = 2


def picks_from_times(times: Columns, x: ArrayLike, y: ArrayLike) -> Table:
    """A picks table for each pure-mode event of a times table, at CMPs (x, y) in km.

    Values are the zero-offset limit of a smooth fit, so they have no spread-length bias. With m
    the midpoint and h the offset vector, at h = 0:

        τ0 = t/2,  p = ∂τ0/∂m,  W = t·∂²t/∂h∂h

    Args:
        times: A times table with `sx`, `sy`, `rx` and `ry` in km, `reflector`, `down`, `up`, and
            `time` in s. Converted waves are left out.
        x: The CMPs' x, km. It broadcasts with `y`.
        y: Their y, km.

    Returns:
        One row for each event and CMP: `tau0` in s, `p1` and `p2` in s/km, and `w11`, `w12` and
            `w22` in s²/km². Traces on one line give `p_line`, `vnmo` and `line_azimuth` instead.
            Slopes need more than one midpoint, or slope columns. Standard deviations follow from
            the misfit, and from any `shared_error`. Columns such as `corr_tau0_vnmo` hold the
            correlations within a row.

    Raises:
        InputError: There are no pure-mode times, or none near a CMP.
    """
    rows = []
    for (reflector, down, up), event in events_of(times):
        if (share := np.mean(event.get("status", "ok") == COARSE)) > FEW_COARSE:
            message = (
                f"{share:.0%} of the {down} times of reflector {reflector} have status {COARSE}, "
                "so their picks may be wrong beyond their errors. Invert the times themselves"
            )
            warn(message)
        for cmp in np.stack(np.broadcast_arrays(x, y), -1).reshape(-1, 2) if down == up else ():
            near = around(event, cmp, reach_of(event) / 2)
            fit = fit_surface(near, pure=True)
            if fit.rms > LEAST_TIME_ERROR / 10:
                fit = fit_surface(near, pure=True, extra=EXTRA_DEGREES)
            keys = dict(x=cmp[0], y=cmp[1], reflector=event["reflector"][0], mode=down)
            if np.hypot(*(cmp - fit.surface.centre)) > 1.1 * fit.surface.radii[1]:
                raise InputError(
                    f"no {down} times of reflector {reflector} lie near {cmp.tolist()}"
                )
            rows.append(keys | _pick(fit, cmp.astype(float), _time_error(near, fit)))
    if not rows:
        raise InputError(f"{Table(times).source} has no pure-mode times")
    return from_rows(rows)


def _time_error(times: Table, fit: SurfaceFit) -> float:
    """The standard deviation (s) of one time, from the misfit and any shared error.

    A shared error counts as the independent noise that would leave as much in the mean of all rows.
    """
    shared = np.nan_to_num(np.asarray(times.get("shared_error", 0.0), float)).mean()
    return max(float(np.hypot(fit.rms, shared * np.sqrt(times.rows))), LEAST_TIME_ERROR)


def _pick(fit: SurfaceFit, cmp: np.ndarray, error: float) -> dict[str, float]:
    """The values, standard deviations and correlations of the pick that a surface gives at a CMP.

    ``error`` is the standard deviation (s) of one time. Values that the traces cannot determine are
    left out.
    """
    values, by_weight = jax.device_get(_zero_offset_limit(fit.surface, cmp))
    line = fit.surface.axes[0]
    names = ["tau0", "p_line", "vnmo"] if fit.on_line else ["tau0", "p1", "p2", "w11", "w12", "w22"]
    names = [name for name in names if has_slopes(fit) or not name.startswith("p")]
    # The pick's covariance is root·rootᵀ.
    root = {name: error * by_weight[name] @ fit.root for name in names}
    sigma = {name: np.linalg.norm(root[name]) for name in names}
    # Midpoints on one line tell nothing of the slope across it.
    known = [name for name in names if sigma[name] > 1e-6 * error]
    if "p1" in names and not {1, 2} <= set(fit.surface.terms[1]):
        known = [name for name in known if name not in ("p1", "p2")]
    row = {"line_azimuth": float(np.degrees(np.arctan2(line[1], line[0])))} if fit.on_line else {}
    row |= {name: float(values[name]) for name in known}
    row |= {f"sigma_{name}": float(sigma[name]) for name in known}
    factor = np.array([root[name] for name in names])
    correlations = correlation_columns(names, factor @ factor.T)
    return row | {name: float(correlations[name]) for name in correlation_names(known)}


@compiled()
def _zero_offset_limit(surface: TimeSurface, cmp: AnyArray) -> tuple[dict, dict]:
    """The columns of the pick at ``cmp``, and their gradients with respect to the weights.

    At zero offset h, with m the midpoint: τ0 = t/2 in s, p = ∂τ0/∂m in s/km, and W = t·∂²t/∂h∂h in
    s²/km². ``p_line`` and ``vnmo`` are those along the main direction of the offsets. The weights
    are the coefficients of the ``surface``.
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
