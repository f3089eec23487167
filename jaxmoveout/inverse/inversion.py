"""Fitting a problem, and what comes of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxmoveout.base.display import Printable, Sheet
from jaxmoveout.base.errors import InputWarning
from jaxmoveout.base.table import Table
from jaxmoveout.inverse.labelling import wrapped
from jaxmoveout.inverse.lanes import Solver
from jaxmoveout.inverse.problem import MAX_STEPS, Problem
from jaxmoveout.inverse.sensitivity import STRETCH, Feasibility
from jaxmoveout.inverse.start.search import likely_cost, search
from jaxmoveout.inverse.svd import NULL_SHARE, RANK_TOLERANCE, analyze
from jaxmoveout.inverse.system import Linear, linearize_one
from jaxmoveout.numerics.status import Status
from jaxmoveout.parameters.naming import by_name
from jaxmoveout.solver.marquardt import Outcome

OUTLIER = 4.0  # standard deviations


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """A fitted model.

    Attributes:
        model: The model, with any missing bottoms built.
        x: The same as the problem's vector.
        status: An `Outcome`.
        chi2: The sum of squared residuals over their standard deviations, priors included.
        freedom: The number of data less the rank.
        residuals: For each table, its keys and (predicted − observed)/σ in each column.
        history: The cost after each step, through all stages of layer stripping.
        feasibility: The SVD at the fitted model.
        cautions: What to know before trusting the errors.
    """

    model: Any
    x: np.ndarray
    status: Outcome
    chi2: float
    freedom: int
    residuals: list[Table]
    history: np.ndarray
    feasibility: Feasibility
    cautions: list[str]
    problem: Problem

    @property
    def converged(self) -> bool:
        return self.status == Outcome.CONVERGED

    @property
    def values(self) -> dict[str, float]:
        return by_name(self.problem.names, self.feasibility.values)

    @property
    def std(self) -> dict[str, float]:
        """Linearized standard deviations; infinite for unresolved parameters."""
        return by_name(self.problem.names, self.feasibility.std)

    @property
    def covariance(self) -> np.ndarray:
        """Over ``problem.names``. An unresolved parameter has an infinite variance and NaN else."""
        std = self.feasibility.std
        covariance = np.where(np.isinf(std[:, None] + std), np.nan, self.feasibility.covariance)
        np.fill_diagonal(covariance, std**2)
        return covariance

    @property
    def unresolved(self) -> list[str]:
        return self.feasibility.unresolved

    def derived(self, function: Callable[[Any], Any]) -> tuple[float, float]:
        """A scalar JAX function of the model, and its propagated standard deviation."""
        parameters, found = self.problem._system.parameters, self.feasibility
        value, gradient = jax.value_and_grad(lambda x: function(self.problem.model_at(x)))(self.x)
        gradient = np.asarray(gradient @ parameters.local_axes(self.x)[0])  # type: ignore[arg-type]
        null = found.singular_values <= RANK_TOLERANCE * found.singular_values[0]
        unseen = np.linalg.norm(found.vectors[null] @ gradient)
        if unseen > NULL_SHARE * np.linalg.norm(gradient):
            return float(value), np.inf
        gradient = gradient / found.scale
        return float(value), float(np.sqrt(gradient @ found.covariance @ gradient))

    def _sheet(self) -> Sheet:
        rows = [
            (name, value, "unresolved" if np.isinf(std) else std)
            for (name, value), std in zip(self.values.items(), self.std.values(), strict=True)
        ]
        fit = f"χ² = {self.chi2:.4g} for {self.freedom} degrees of freedom"
        title = f"Inversion: {self.status.label}, {fit}"
        return Sheet(["parameter", "value", "std"], rows, title, self.cautions)


def invert(problem: Problem, max_steps: int = MAX_STEPS) -> Result:
    """Fit a problem by Levenberg-Marquardt steps, which never leave the physical media.

    If bottoms are missing, or the direct fit fails or is poor, layers are first stripped from the
    top down (Liu and Tsvankin, 2019). A fit that fails or is doubtful raises an `InputWarning`.
    """
    system, observed, history = problem._system, problem._observed, list[float]()
    objective, parameters = (
        replace(problem._objective, max_steps=np.int32(max_steps)),
        system.parameters,
    )
    top_down = problem._top_down(Solver(system, objective, history=history))
    fits = search(top_down, problem._written(), observed[None], parameters)
    x = parameters.coordinates(wrapped(parameters, parameters.values(fits.x)))[0]
    linear = linearize_one(system, x, observed)
    found = jax.tree.map(np.asarray, analyze(system, objective, x, observed, linear)[0])
    linear = jax.tree.map(np.asarray, linear)
    residuals = (np.where(linear.status == 0, linear.values, np.nan) - observed) / problem.sigma
    model = (
        jax.tree.map(np.asarray, problem.model_at(x)) if system.rebuilds else parameters.model(x)
    )
    result = Result(
        jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), model),
        x,
        Outcome(fits.outcome[0]),
        float(np.nansum(residuals**2)),
        int(np.isfinite(residuals).sum() - found.rank),
        _residual_tables(problem, residuals, linear),
        np.array(history),
        found,
        [],
        problem,
    )
    result.cautions.extend(_cautions(result, float(fits.cost[0])))
    if not result.converged or fits.cost[0] > likely_cost(objective):
        warnings.warn(result.cautions[0], InputWarning, stacklevel=2)
    return result


def _residual_tables(problem: Problem, residuals: np.ndarray, linear: Linear) -> list[Table]:
    labels, split, tables = np.array([one.label for one in Status]), problem._system.split, []
    for one, own, status in zip(
        problem._datasets, split(residuals), split(linear.status), strict=True
    ):
        keys = one.table.select(columns=one.term.kind.keys if hasattr(one.term, "kind") else ())
        columns = dict(zip(one.columns, own.reshape(len(one.columns), -1), strict=True))
        tables.append(Table(keys, **columns, status=labels[status[: one.table.rows]]))
    return tables


def _cautions(result: Result, cost: float) -> list[str]:
    problem, found, cautions = result.problem, result.feasibility, []
    if not result.converged:
        cautions.append(f"The fit did not converge: {result.status.advice}.")
    elif cost > likely_cost(problem._objective):
        cautions.append(
            f"χ² = {result.chi2:.4g} is too large for the data's standard deviations: the model "
            "does not explain the data, and its errors are understated."
        )
    for table, one in zip(result.residuals, problem._datasets, strict=True):
        measured = np.isfinite(one.observed).any(0)
        for row in (lost := np.flatnonzero(measured & (table["status"] != "ok")))[:1]:
            cause = f"{table.place(row)}: {table['status'][row]}"
            cautions.append(f"{len(lost)} row(s) have no ray; the first is {cause}.")
        sizes = np.nan_to_num(np.abs([table[column] for column in one.columns]))
        if sizes.max() > OUTLIER:
            column, row = np.unravel_index(sizes.argmax(), sizes.shape)
            cautions.append(
                f"{(sizes > OUTLIER).sum()} residual(s) exceed {OUTLIER:g} sigma; the worst is "
                f"{one.columns[column]} at {table.place(int(row))} ({sizes.max():.3g} sigma)."
            )
    lower, upper = problem.bounds
    for index in np.flatnonzero(np.minimum(result.x - lower, upper - result.x) < 1e-9):
        cautions.append(f"{problem.names[index]} lies on a bound, so its error is one-sided.")
    if found.unresolved:
        cautions.append("Unresolved values depend on the start, and the data say nothing of them.")
    if (found.std > 3 * np.abs(found.scale)).any() and (weakest := found.weakest(1)[0]).startswith(
        STRETCH
    ):
        cautions.append(f"The weakest direction is the {weakest}.")
    return cautions
