"""Fitting a problem, and saying how far to trust the fit."""

import itertools
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputWarning
from jaxmoveout.base.table import Table
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.large_svd import analyze_large
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.inverse.result import Result
from jaxmoveout.inverse.sensitivity import STRETCH, Feasibility
from jaxmoveout.inverse.setup import MAX_STEPS, Setup
from jaxmoveout.inverse.start.search import search
from jaxmoveout.inverse.start.top_down import top_down
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.naming import splines_of
from jaxmoveout.parameters.summary import row_groups
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, likely_chi2, likely_cost

OUTLIER = 4.0  # standard deviations


def invert(problem: Problem, max_steps: int = MAX_STEPS, progress: bool = True) -> Result:
    """Fit a problem by Levenberg-Marquardt steps, which never leave the physical media.

    If bottoms are missing, or the direct fit fails or is poor, layers are first fitted from the
    top down (Liu and Tsvankin, 2019). A fit that fails or is doubtful raises an `InputWarning`.
    With ``progress``, one that takes more than some seconds reports its steps on standard error.
    """
    setup, history = setup_of(problem), list[float]()
    system, parameters, observed = setup.system, setup.parameters, setup.observed
    objective = replace(setup.objective, max_steps=max_steps)
    say, steps = slow_progress(progress), itertools.count(1)

    def report(cost: float) -> None:
        say(f"step {next(steps)}: cost {cost:.6g}")

    if progress and system.large:
        size = f"{len(problem.names):,} parameters to {(objective.weight > 0).sum():,} data"
        print(f"fitting {size}; the first step may have to compile", file=sys.stderr, flush=True)
    stages = top_down(setup, Fitter(system, objective, history, report))
    fits = search(stages, np.asarray(parameters.start), observed[None], parameters)
    values = wrapped(parameters, np.asarray(parameters.values(fits.x)))
    x = np.asarray(parameters.coordinates(values))[0]
    say(f"working out the errors of {len(x):,} parameters", always=system.large)
    found, predicted, status = _analyzed(system, objective, x, observed)
    residuals = (np.where(status == 0, predicted, np.nan) - observed) / setup.sigma
    result = Result(
        jax.tree.map(
            lambda leaf: leaf if np.ndim(leaf) else float(leaf), system.model(x, observed)
        ),
        x,
        Outcome(fits.outcome[0]),
        float(np.nansum(residuals**2)),
        int(np.isfinite(residuals).sum() - found.rank),
        _residual_tables(setup, residuals, status),
        np.array(history),
        found,
        [],
        problem,
    )
    # Thousands of slack priors would hide a misfit of the data, so those are judged alone too.
    of_data = objective.misfits(np.nan_to_num(residuals))[0][objective.robust].sum()
    measured = int(np.isfinite(residuals[objective.robust]).sum())
    poor = bool(fits.cost[0] > likely_cost(objective) or of_data > likely_chi2(measured))
    result.cautions.extend(_cautions(result, poor))
    if not result.converged or poor:
        warnings.warn(result.cautions[0], InputWarning, stacklevel=2)
    return result


def _analyzed(
    system: System, objective: Objective, x: np.ndarray, observed: np.ndarray
) -> tuple[Feasibility, np.ndarray, np.ndarray]:
    """Also the predictions, and their statuses."""
    if system.large:
        found, sums = analyze_large(system, objective, x, observed)
        return jax.tree.map(np.asarray, (found, sums.values, sums.status))
    linear = system.linearize_one(x, observed)
    found = analyze(system, objective, x, observed, linear)[0]
    return jax.tree.map(np.asarray, (found, linear.values, linear.status))


def _residual_tables(setup: Setup, residuals: np.ndarray, status: np.ndarray) -> list[Table]:
    split, tables = setup.system.split, []
    for one, values, codes in zip(setup.datasets, split(residuals), split(status), strict=True):
        columns = dict(zip(one.columns, values.reshape(len(one.columns), -1), strict=True))
        tables.append(Table(one.keys, **columns, status=status_labels(codes[: one.table.rows])))
    return tables


def _cautions(result: Result, poor: bool) -> list[str]:
    problem, found, cautions = result.problem, result.feasibility, []
    if not result.converged:
        cautions.append(f"The fit did not converge: {result.status.advice}.")
        cautions += _rough_splines(result)
    elif poor:
        cautions.append(
            f"χ² = {result.chi2:.4g} is too large for the data's standard deviations: the model "
            "does not explain the data, and its errors are understated."
        )
    for table, one in zip(result.residuals, setup_of(problem).datasets, strict=True):
        measured = np.isfinite(one.observed).any(0)
        for row in (lost := np.flatnonzero(measured & (table["status"] != "ok")))[:1]:
            cause = f"{table.place(row)}: {table['status'][row]}"
            cautions.append(f"{len(lost)} row(s) have no ray; the first is {cause}.")
        cautions += one.kind.doubts(result.model, one.table) if one.kind else []
        sizes = np.nan_to_num(np.abs([table[column] for column in one.columns]))
        # Among very many residuals, noise alone passes the usual bar.
        if sizes.max() > (bar := max(OUTLIER, np.ceil(np.sqrt(2 * np.log(sizes.size)) + 0.3))):
            column, row = np.unravel_index(sizes.argmax(), sizes.shape)
            cautions.append(
                f"{(sizes > bar).sum()} residual(s) exceed {bar:g} sigma; the worst is "
                f"{one.columns[column]} at {table.place(int(row))} ({sizes.max():.3g} sigma)."
            )
    lower, upper = problem.bounds
    bounded = np.flatnonzero(np.minimum(result.x - lower, upper - result.x) < 1e-9)
    for name in row_groups(np.array(problem.names)[bounded].tolist()):
        cautions.append(f"{name} lies on a bound, so its error is one-sided.")
    if found.unresolved:
        cautions.append("Unresolved values depend on the start, and the data say nothing of them.")
    if (found.std > 3 * np.abs(found.scale)).any() and (weakest := found.weakest(1)[0]).startswith(
        STRETCH
    ):
        cautions.append(f"The weakest direction is the {weakest}.")
    return cautions + found.trade_offs + setup_of(problem).assumptions


def _rough_splines(result: Result) -> list[str]:
    splines = splines_of(result.problem.names)
    rough = [name for name in splines if name not in setup_of(result.problem).resolved.smoothing]
    advice = "Nodes that few rays touch can stop a fit; smooth {} with a prior on its curvature."
    return [advice.format(", ".join(rough))] if rough else []
