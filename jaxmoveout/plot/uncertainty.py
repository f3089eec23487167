"""Singular values, ensemble spreads and trade-offs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.parameters.summary import row_groups
from jaxmoveout.plot.canvas import literal, panels, unit_of
from jaxmoveout.posterior.covariance import RANK_TOLERANCE
from jaxmoveout.posterior.feasibility import Feasibility

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def singular_values(found: Feasibility) -> "Figure":
    """Draw a study's singular values, beside the parts of each singular vector.

    The left panel has the values divided by the largest, with those that are zero marked apart. In
    the right one each column is a vector, so the last columns show which parameters trade off. A
    large spline's nodes take one row, which shows the root sum of squares of their parts.

    Args:
        found: A single study, from `feasibility` or from a `Result`.

    Returns:
        The figure.
    """
    groups, vectors = row_groups(found.names), np.asarray(found.vectors)
    parts = [vectors[:, places] for places in groups.values()]
    rows = [part[:, 0] if part.shape[1] == 1 else np.linalg.norm(part, axis=1) for part in parts]
    count = len(rows)
    figure, (left, right) = panels(1, 2, (11, max(4, 1.2 + 0.17 * count)), width_ratios=(2, 3))
    spectrum(found, left)
    image = right.imshow(
        rows, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto",
        extent=(0.5, len(vectors) + 0.5, count - 0.5, -0.5), interpolation="nearest",
    )  # fmt: skip
    right.set_yticks(range(count), map(literal, groups), fontsize="small")
    right.set(xlabel="singular vector (number)", ylabel="parameter")
    right.locator_params(axis="x", integer=True)
    figure.colorbar(image, ax=right, label="part of the vector (no unit)")
    return figure


def spectrum(found: Feasibility, ax: "Axes") -> None:
    """Draw the singular values divided by the largest, on a log scale, with zeros marked apart."""
    values = np.asarray(found.singular_values)
    values = values / (values[0] or 1)
    number = np.arange(1, len(values) + 1)
    ax.semilogy(number, np.where(values > RANK_TOLERANCE, values, np.nan), "o-", ms=4)
    if (null := values <= RANK_TOLERANCE).any():
        floor = values[~null].min(initial=1) / 30
        ax.semilogy(number[null], np.full(null.sum(), floor), "vC3", label="zero")
        ax.legend()
    ax.set(xlabel="singular value (number)", ylabel="value divided by the largest")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)


def spreads(ensemble: "xarray.Dataset") -> "Figure":
    """Draw each parameter's bias and spread in an ensemble, beside its linearized error.

    A dot with whiskers is the mean less the truth, with the ensemble's standard deviation. The grey
    bar behind it is the linearized one. There is a panel for each unit. Of a large spline it shows
    three nodes: the best known, the median and the worst.

    Args:
        ensemble: What `ensemble` or `read_ensemble` returns.

    Returns:
        The figure.
    """
    std = ensemble["linear_std"].values
    shown = list[int]()
    for places in map(np.array, row_groups(ensemble["parameter"].values.tolist()).values()):
        best_median_worst = np.argsort(std[places])[[0, len(places) // 2, -1]]
        shown += dict.fromkeys(places[best_median_worst].tolist())
    ensemble = ensemble.isel(parameter=shown)
    names = [str(name) for name in ensemble["parameter"].values]
    units = np.array([unit_of(name) for name in names])
    kinds, counts = np.unique(units, return_counts=True)
    size = 7.5, 0.8 * len(kinds) + 0.22 * len(names) + 0.6
    figure, axes = panels(len(kinds), 1, size, height_ratios=counts + 1, squeeze=False)
    for ax, unit in zip(axes.flat, kinds, strict=True):
        spread_bars(ensemble, unit, ax)
    axes.flat[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def spread_bars(ensemble: "xarray.Dataset", unit: str, ax: "Axes") -> None:
    """Draw the bias, the spread and the linearized error of the parameters that have this unit.

    A dot is the mean of the ensemble's fits less the true value, and its whiskers are their
    standard deviation. The grey bar is ± the linearized standard deviation. Where that is infinite,
    the row says "unresolved".
    """
    names = [str(name) for name in ensemble["parameter"].values if unit_of(str(name)) == unit]
    chosen, rows = ensemble.sel(parameter=names), np.arange(len(names))
    known = np.isfinite(chosen["linear_std"].values)
    linear = chosen["linear_std"].values[known]
    bias = (chosen["mean"] - chosen["true"]).values[known]
    ax.use_sticky_edges = False  # or the widest bar would touch the frame
    ax.barh(rows[known], 2 * linear, left=-linear, color="0.82", label="linearized ±1σ")
    ax.errorbar(
        bias, rows[known], xerr=chosen["std"].values[known], fmt="o", ms=3, label="ensemble ±1σ"
    )
    for row in rows[~known]:
        ax.text(0, row, "unresolved", ha="center", va="center", color="C3", fontsize="small")
    ax.set_yticks(rows, map(literal, names), fontsize="small")
    ax.set(xlabel=f"fitted less true ({unit})", ylim=(len(names) - 0.4, -0.6))


def trade_offs(ensemble: "xarray.Dataset", names: Sequence[str] | None = None) -> "Figure":
    """Draw an ensemble's fits for each pair of some parameters, with a cross at the truth.

    A narrow, slanted cloud means that the data fix a combination of the two better than either one.
    At most the first 3,000 converged realizations are drawn.

    Args:
        ensemble: What `ensemble` or `read_ensemble` returns.
        names: Two or more parameters, such as `layer1.vp0`. By default the first four.

    Returns:
        The figure.
    """
    known = [str(name) for name in ensemble["parameter"].values]
    names = list(names or known[:4])
    for name in [name for name in names if name not in known][:1]:
        raise InputError(f"there is no parameter {name!r}; {suggestion(name, known)}")
    if len(names) < 2:
        raise InputError("a trade-off needs two parameters")
    chosen = ensemble.sel(parameter=names)
    count = len(names) - 1
    values = chosen["value"].values[chosen["converged"].values][:3000]
    true = chosen["true"].values
    side = 2.5 * count + 1.6
    figure, axes = panels(count, count, (side, side), squeeze=False, sharex="col", sharey="row")
    for (row, column), ax in np.ndenumerate(axes):
        ax.set_visible(column <= row)
        ax.plot(values[:, column], values[:, row + 1], ".", ms=2.5, alpha=0.5)
        ax.plot(true[column], true[row + 1], "+k", ms=14)
        across, up = (f"{literal(names[k])} ({unit_of(names[k])})" for k in (column, row + 1))
        ax.set(xlabel=across, ylabel=up)
        ax.label_outer()
    return figure
