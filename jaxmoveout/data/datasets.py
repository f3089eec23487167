"""Users' tables and functions as terms with observed values and standard deviations."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.table import Table
from jaxmoveout.data.kinds import PICKS, TIMES, Kind, kind_of
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.terms import Measurements, RayTerm, ray_term
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.moveout.picks import NO_VELOCITY
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import Status


class Dataset(NamedTuple):
    """``observed`` is (columns, rows), NaN where not measured, or None if it is to be predicted."""

    term: Any  # a RayTerm or Measurements
    table: Table
    columns: tuple[str, ...]
    observed: Any

    @property
    def size(self) -> int:
        return len(self.columns) * self.table.rows

    def with_predictions(self, values: np.ndarray, status: np.ndarray) -> "Dataset":
        if self.observed is not None:
            return self
        values, status = (array.reshape(len(self.columns), -1) for array in (values, status))
        if (failed := np.flatnonzero(status[0])).size:
            cause = f"{self.table.place(failed[0])}: {Status(status[0, failed[0]]).label}"
            if failed.size == self.table.rows:
                raise InputError(f"the model has no ray for any row ({cause})")
            message = f"{failed.size} row(s) have no ray and are left out; the first is {cause}"
            warnings.warn(message, InputWarning, stacklevel=2)
        return self._replace(observed=_blank(self.columns, values, status))

    def sigma(self, noise: Noise) -> np.ndarray:
        """A table's own where it has them, else those of the noise statement, else defaults."""
        assert self.observed is not None
        values, sigmas = dict(zip(self.columns, self.observed, strict=True)), []
        for column, observed in values.items():
            own = np.asarray(self.table.get(f"sigma_{column}", np.nan), float)
            sigmas.append(np.where(np.isnan(own), noise.sigma(column, values), own))
            for row in np.flatnonzero(np.isfinite(observed) & ~(sigmas[-1] > 0))[:1]:
                raise InputError(f"{self.table.place(row)}: sigma_{column} must be positive")
        return np.array(sigmas)


def dataset(model: Any, data: Any, noise: Noise) -> Dataset:
    if isinstance(data, Measurements):
        return _of_function(model, data)
    if not isinstance(model, Model):
        raise InputError("tables are predicted by a Model; other pytrees need Measurements")
    table = Table(data)
    kind = kind_of(table)
    if not any(name in table for name in kind.values):
        columns = _columns_to_predict(kind, table, noise)
        return Dataset(ray_term(model, kind, table, columns), table, columns, None)
    values = {name: np.asarray(table[name], float) for name in kind.values if name in table}
    columns = tuple(name for name, column in values.items() if not np.isnan(column).all())
    if not columns:
        raise InputError(f"{table.source} has no measured values")
    observed = np.array([values[name] for name in columns])
    for row in np.flatnonzero(np.isinf(observed).any(0))[:1]:
        raise InputError(f"{table.place(row)}: a value is infinite")
    return Dataset(ray_term(model, kind, table, columns), table, columns, observed)


def predict(model: Model, at: Any) -> Table:
    """What the model gives at the key columns of a picks, times, check-shot or wells table.

    Rows keep their order. ``status`` is ``ok`` or says why the values are NaN.

    >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
    >>> jm.predict(model, dict(x=0, y=0, reflector=1, mode=["P", "SV"]))["tau0"]
    array([0.5, 1. ])
    """
    check_model(model)
    table = Table(at)
    kind = kind_of(table)
    columns = kind.values if "line_azimuth" in table else kind.columns
    values, status = map(np.asarray, _predict(model, ray_term(model, kind, table, columns)))
    values, status = values.reshape(len(columns), -1), status[: table.rows]
    found = dict(zip(columns, _blank(columns, values, status), strict=True))
    labels = np.array([member.label for member in Status])[status]
    return Table(table.select(columns=kind.keys), **found, status=labels)


@compiled()
def _predict(model: Model, term: RayTerm) -> tuple:
    return term.predict(model)


def _blank(columns: tuple[str, ...], values: np.ndarray, status: np.ndarray) -> np.ndarray:
    is_velocity = np.isin(columns, ("vnmo", "vrtm"))[:, None]
    return np.where((status != 0) | (is_velocity & (values > NO_VELOCITY / 2)), np.nan, values)


def _columns_to_predict(kind: Kind, table: Table, noise: Noise) -> tuple[str, ...]:
    named = tuple(name for name in kind.values if name in noise.levels or f"sigma_{name}" in table)
    if named:
        return named
    if noise.levels and kind in (PICKS, TIMES):
        example = "tau0=1%,p=1%,w=2%" if kind == PICKS else "time=0.002"
        raise InputError(f"the noise names nothing in {table.source}; add, say, {example}")
    return ("time",) if kind == TIMES else kind.columns


def _of_function(model: Any, data: Measurements) -> Dataset:
    shape = np.shape(jax.eval_shape(lambda model: jax.numpy.asarray(data.function(model)), model))
    try:
        sigma = np.broadcast_to(np.asarray(data.sigma, float), shape).ravel()
        observed = np.broadcast_to(np.asarray(data.observed, float), shape).reshape(1, -1)
    except ValueError:
        raise InputError(f"observed and sigma must fit the function's shape, {shape}") from None
    table = Table(sigma_value=sigma)
    table.source = "the measurements"
    term = replace(data, observed=None, sigma=None)
    return Dataset(term, table, ("value",), None if data.observed is None else observed)
