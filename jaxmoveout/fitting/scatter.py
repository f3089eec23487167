"""Errors that nobody stated, raised from their defaults to the scatter that a fit leaves.

A fit follows its data, so their residuals z are smaller than their errors. For one column of n
data, whose whitened rows j of the Jacobian have the leverages j·C·j,

    σ_new² = σ²·Σ z²/(n − Σ j·C·j)

Here z is in units of the old error σ, and C is the covariance of the parameters. The formula
estimates a variance component by restricted maximum likelihood.
"""

from collections.abc import Iterator

import numpy as np

from jaxmoveout.data.kind import Column
from jaxmoveout.fitting.cautions import NORMAL_MEDIAN
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.sparse import sparse_rows
from jaxmoveout.solver.stopping import highest_likely_chi2

# Beyond this factor the misfit is no noise, and the fit is reported as poor.
MOST_RAISED = 10.0
LEAST_CHANGE = 0.05  # a smaller relative change of an error is not worth another fit
MOST_ROWS = 2000  # whose leverages stand for those of a column


def with_scatter(result: Result, rays: PyTree) -> Setup | None:
    """The result's setup with its default errors scaled to the residuals; None if they will do.

    Each column is scaled by the module's formula, to between 1 and `MOST_RAISED` times its default.
    A default is kept if noise of that size could leave the residuals. With a robust loss, Σ z²
    comes from the median of |z|. ``rays`` are those of the fit, as a warm start for the Jacobian.
    """
    setup, linear = setup_of(result.problem), None
    by_dataset = zip(result.residuals, setup.datasets, strict=True)
    residuals = np.concatenate(
        [table[name] for table, dataset in by_dataset for name in dataset.columns]
    )
    sigma, changed = setup.sigma, False
    for _, places in _default_columns(setup):
        z = residuals[places]
        z = z[np.isfinite(z)]
        if not z.size:
            continue
        squares = z @ z
        old_factor = sigma[places[0]] / setup.default_sigma[places[0]]
        if setup.objective.loss != "squares":
            squares = len(z) * (np.median(np.abs(z)) / NORMAL_MEDIAN) ** 2
        if old_factor == 1 and squares < highest_likely_chi2(max(len(z) - len(result.x), 0)):
            continue
        with np.errstate(all="ignore"):
            linear = linear or setup.system.linearize(result.x[None], setup.observed[None], rays)
        freedom = len(z) * (1 - _mean_leverage(result, linear.jacobian, places))
        if freedom < 1 or (old_factor == 1 and squares < highest_likely_chi2(freedom)):
            continue
        new_factor = np.clip(old_factor * np.sqrt(squares / freedom), 1, MOST_RAISED)
        sigma[places] = new_factor * setup.default_sigma[places]
        changed = changed | (abs(new_factor / old_factor - 1) > LEAST_CHANGE)
    return setup.with_sigma(sigma) if changed else None


def raised_errors(setup: Setup) -> list[str]:
    """A sentence for each column whose errors were raised."""
    notes = []
    for (kind, column), places in _default_columns(setup):
        sigma, unit = np.median(setup.sigma[places]), column.quantity.unit
        if (factor := setup.sigma[places[0]] / setup.default_sigma[places[0]]) > 1:
            notes.append(
                f"No error was stated for {column.name} in the {kind}, and the fit leaves more "
                f"scatter than the default allows. So that was raised {factor:.2g} times, to about "
                f"{sigma:.2g} {unit}."
            )
    return notes


def _default_columns(setup: Setup) -> Iterator[tuple[tuple[str, Column], np.ndarray]]:
    """Yield ((kind of table, column), indices) for each column that has data with default errors.
    The indices are those of such data in the problem's vector of data, over all tables of that
    kind.
    """
    by_column: dict[tuple[str, Column], list[np.ndarray]] = {}
    by_dataset = setup.system.split(np.arange(len(setup.observed)))
    for dataset, indices in zip(setup.datasets, by_dataset, strict=False):
        for name, places in zip(
            dataset.columns, indices.reshape(dataset.observed.shape), strict=True
        ):
            places = places[np.isfinite(setup.default_sigma[places])]
            if dataset.kind and places.size:
                by_column.setdefault((dataset.kind.name, dataset.kind.column(name)), []).append(
                    places
                )
    return ((key, np.concatenate(places)) for key, places in by_column.items())


def _mean_leverage(result: Result, jacobian: AnyArray, places: np.ndarray) -> float:
    """The mean leverage of the data with the indices ``places``: the fraction of each one's error
    variance that the fit absorbs, from 0 to 1.

    A leverage is j·C·j/σ², for the datum's row j of the unwhitened ``jacobian`` and the covariance
    C before any scaling for a poor fit. At most `MOST_ROWS` evenly spaced data are used.
    """
    setup, errors, free = setup_of(result.problem), result.feasibility, len(result.x)
    places = places[:: 1 + len(places) // MOST_ROWS]
    if isinstance(jacobian, AnyArray):
        rows = sparse_rows(np.nan_to_num(np.asarray(jacobian)[0, places]), np.arange(free), free)
    else:
        rows = jacobian[places]
    rows = (rows @ setup.parameters.axes(result.x)).multiply(1 / np.asarray(errors.scale)[None])
    variances = errors._variances(rows.tocsr()) / result.error_scale**2
    return float(np.minimum(variances / setup.sigma[places] ** 2, 1).mean())
