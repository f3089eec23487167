"""The covariance of an event's moveout, from the errors that its table states.

An event is one reflection on one gather. Its row in an events table has columns such as t0, vnmo
and eta. ``theta`` is the eight coefficients of its moveout equation, which follow from those.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.correlations import (
    check_pairs,
    correlation_matrices,
    correlation_of,
    stated_pairs,
)
from jaxmoveout.base.table import Row, Table
from jaxmoveout.moveout.nonhyperbolic import Form, coefficients, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled

EVENT_VALUES = tuple(Form(True, True).columns)


class LinearizedEvent(NamedTuple):
    """An event's times at some offsets, with derivatives with respect to n independent columns of
    its row.
    """

    time: np.ndarray  # (offsets,), s
    time_jacobian: np.ndarray  # B = ∂time/∂column, (offsets, n)
    theta_jacobian: np.ndarray  # ∂theta/∂column, (8, n)

    def fit_covariance(self, weight: np.ndarray) -> np.ndarray:
        """The covariance (Bᵀ·W·B)⁻¹ that the columns would have, if they were fitted to times of
        variance 1/weight.

        It is zero for a column on which the times do not depend, such as the azimuth of a constant
        η.
        """
        design = self.time_jacobian * np.sqrt(weight)[:, None]
        size = np.linalg.norm(design, axis=0)
        scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        gain = np.linalg.pinv(design * scale) * scale[:, None]
        return gain @ gain.T


def linearized(row: Row, names: Sequence[str], offset: np.ndarray) -> LinearizedEvent:
    """An event's times at offset vectors (2, offsets) in km, with their derivatives and those of
    its coefficients with respect to the columns ``names`` of its row.
    """
    values = {name: np.asarray(row[name], float) for name in names}
    time, *gains = jax.device_get(_derivatives(values, offset))
    return LinearizedEvent(time, *(np.stack([gain[name] for name in names], 1) for gain in gains))


def event_covariance(
    row: Row, names: Sequence[str], sigma: np.ndarray, of_spread: np.ndarray
) -> np.ndarray:
    """The covariance C_ij = σ_i·R_ij·σ_j between an event's columns ``names``.

    ``sigma`` holds their standard deviations, and R the row's own correlations. If it states none,
    R is taken from ``of_spread``, the covariance of a fit over the event's offsets, since the
    correlations of a fit depend on its offsets and not on the noise level.
    """
    pairs, correlation = stated_pairs(row, names), np.eye(len(names))
    for column, pair in pairs.items():
        i, j = map(names.index, pair)
        correlation[i, j] = correlation[j, i] = row[column]
    if not pairs:
        implied = correlation_of(of_spread)
        correlation = np.where(np.isnan(implied), correlation, implied)
    return correlation * np.outer(sigma, sigma)


def check_event_correlations(events: Table) -> None:
    """Raise `InputError` if the correlations that an events table states are not valid.

    A table that was made in Python has not passed the checks of `read_table`.
    """
    names = [name for name in EVENT_VALUES if name in events]
    check_pairs(events, names, events.source)
    if stated_pairs(events, names):
        correlation_matrices(events, names, np.isfinite([events[name] for name in names]))


@compiled()
def _derivatives(values: Mapping[str, AnyArray], offset: AnyArray) -> tuple[Array, dict, dict]:
    """An event's times (s) at offset vectors (2, offsets), then the derivatives of those times and
    of ``theta`` with respect to each of its columns' ``values``, by name.
    """

    def time_and_theta(event: Mapping[str, AnyArray]) -> tuple[Array, Array]:
        theta = jnp.array(coefficients(event))
        return times_at(theta, offset), theta

    time_jacobian, theta_jacobian = jax.jacfwd(time_and_theta)(values)
    return time_and_theta(values)[0], time_jacobian, theta_jacobian
