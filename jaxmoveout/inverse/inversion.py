"""Fitting a problem, and saying how far to trust the fit."""

import itertools
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import warn
from jaxmoveout.base.table import Table
from jaxmoveout.inverse.cautions import OUTLIER, cautions_of
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.large_svd import analyze_large
from jaxmoveout.inverse.optimizing import OPTIMIZER_STEPS, optimize
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.inverse.result import Result
from jaxmoveout.inverse.rivals import AS_GOOD, MOST_RIVALS, rivals
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.setup import USUAL_STEPS, Setup, require_measurements
from jaxmoveout.inverse.shared import SharedFit, fit_shared, shared_patterns, with_shared_errors
from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.inverse.start.search import search
from jaxmoveout.inverse.start.top_down import top_down
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.inverse.system import System
from jaxmoveout.inverse.valleys import widened
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, likely_chi2, likely_cost

if TYPE_CHECKING:
    import optax
    from scipy.sparse import csr_array


def invert(
    problem: Problem,
    max_steps: int = USUAL_STEPS,
    progress: bool = True,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Result:
    """Fit a problem's free parameters to its data, and work out their errors.

    The fit takes Levenberg-Marquardt steps, which never leave the physical media. If bottoms are
    missing, or the direct fit fails or is poor, layers are first fitted from the top down (Liu and
    Tsvankin, 2019). Then other minima are sought. The best is returned; any that fit about as well
    are its `alternatives`, and are named in its `cautions`.

    A fit that fails or is poor still returns its result, and gives an `InputWarning`.

    Args:
        problem: The starting model, the data and the constraints.
        max_steps: The most steps in one fit. The default is 200, or 20,000 with an optimizer.
        progress: Whether a fit that takes over some seconds reports its steps on standard error.
        optimizer: Any of optax's, such as `optax.lbfgs()`, in place of Levenberg-Marquardt. It
            moves the vector `Problem.start` within the bounds and the physical media, and seeks no
            other minima.

    Returns:
        The fitted model, with its errors and residuals. Printing it gives a summary.

    Examples:
        P and SV picks over a dipping reflector, fitted from an isotropic start with no bottom.

        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        truth = jm.Model([jm.Layer(shale, jm.Plane(depth=1.0, dip=20.0))])
        picks = jm.predict(truth, dict(x=0.0, y=0.0, reflector=1, mode=["P", "SV"]))
        start = jm.Model([jm.Layer(jm.TI(vp0=2.4, vs0=1.2, epsilon=0.0, delta=0.0))])
        result = jm.invert(jm.Problem(start, picks, noise="tau0=1%,p=1%,w=2%"))
        print(result.values["layer1.epsilon"], result.std["layer1.epsilon"])
        ```
    """
    setup, history = setup_of(problem), list[float]()
    require_measurements(setup.datasets)
    system, parameters, observed = setup.system, setup.parameters, setup.observed
    by_default = max_steps is USUAL_STEPS and optimizer is not None
    objective = replace(
        setup.objective, max_steps=OPTIMIZER_STEPS if by_default else int(max_steps)
    )
    say, steps = slow_progress(progress), itertools.count(1)

    def report(cost: float) -> None:
        say(f"step {len(history) if optimizer else next(steps)}: cost {cost:.6g}")

    if progress and system.large:
        size = f"{len(problem.names):,} parameters to {(objective.weight > 0).sum():,} data"
        print(f"fitting {size}; the first step may have to compile", file=sys.stderr, flush=True)
    fitter, start = Fitter(system, objective, history, report), np.asarray(parameters.start)
    if optimizer is None:
        fits, minima = search(top_down(setup, fitter), start, observed[None], parameters)
    else:
        start = top_down(setup, fitter).with_rays(start[None], observed[None])[0]
        fits, minima = optimize(fitter, optimizer, start, observed), None
    say(f"working out the errors of {len(start):,} parameters", always=system.large)
    if (patterns := shared_patterns(setup)) is not None:
        result, poor = _refitted_with_shared(problem, fitter, patterns, fits, minima)
    else:
        result, poor = _result(problem, fits.x[0], fits.cost[0], Outcome(fits.outcome[0]), history)
        result = widened(result, Fitter(system, setup.objective), observed, fits.cost[0])
        if minima is not None and result.converged:
            for x, cost in rivals(result, minima, fits.cost[0]):
                _add_rival(result, *_result(problem, x, cost, Outcome.CONVERGED, []))
    result.cautions[:] = cautions_of(result, poor, optimized=optimizer is not None)
    if not result.converged or poor:
        warn(result.cautions[0])
    return result


def shared_result(problem: Problem, fit: SharedFit, history: list[float]) -> tuple[Result, bool]:
    """As `_result`, for data with shared errors. The residuals are what those leave."""
    setup = setup_of(problem)
    patterns = shared_patterns(setup)
    assert patterns is not None
    corrected = setup._replace(observed=setup.observed - patterns @ fit.amplitudes)
    result, poor = _result(with_setup(problem, corrected), fit.x, fit.cost, fit.outcome, history)
    found = with_shared_errors(result.feasibility, setup, patterns, fit._replace(x=result.x))
    own = float(fit.amplitudes @ fit.amplitudes)
    result = replace(result, feasibility=found, chi2=result.chi2 + own, problem=problem)
    return result, poor or bool(np.abs(fit.amplitudes).max() > OUTLIER)


def _refitted_with_shared(
    problem: Problem, fitter: Fitter, patterns: "csr_array", fits: Fits, minima: Pool | None
) -> tuple[Result, bool]:
    """From the minima found without them. An optimizer has none, and its model stays as it is."""
    setup, starts = setup_of(problem), list(fits.x)
    if minima is None:
        free = np.zeros_like(fitter.objective.free)
        fitter = fitter._replace(objective=replace(fitter.objective, free=free))
    else:
        starts += list(minima.best(setup.parameters, 1 + MOST_RIVALS, AS_GOOD).x[1:])
    refits = [fit_shared(fitter, patterns, x, setup.observed) for x in starts]
    best = min(refits, key=lambda one: (one.outcome != Outcome.CONVERGED, round(one.cost)))
    best = best._replace(outcome=Outcome(fits.outcome[0])) if minima is None else best
    result, poor = shared_result(problem, best, fitter.history or [])
    corrected = setup.observed - patterns @ best.amplitudes
    of_model = best.cost - float(best.amplitudes @ best.amplitudes)
    result = widened(result, Fitter(setup.system, setup.objective), corrected, of_model)
    x, _, cost, outcome = map(np.array, zip(*refits, strict=True))
    pool = Pool(0 * outcome, x, cost, outcome, 0 * outcome)
    for _, own_cost in rivals(result, pool, best.cost) if result.converged else ():
        _add_rival(result, *shared_result(problem, refits[np.argmax(cost == own_cost)], []))
    return result, poor


def _add_rival(result: Result, rival: Result, poor: bool) -> None:
    rival.cautions.extend(cautions_of(rival, poor))
    result.alternatives.append(rival)


def _result(
    problem: Problem, x: np.ndarray, cost: float, outcome: Outcome, history: list[float]
) -> tuple[Result, bool]:
    """With no cautions yet. Also whether it fits poorly."""
    setup = setup_of(problem)
    system, parameters, observed = setup.system, setup.parameters, setup.observed
    values = wrapped(parameters, np.asarray(parameters.values(x[None])))
    x, objective = np.asarray(parameters.coordinates(values))[0], setup.objective
    found, predicted, status = _analyzed(system, objective, x, observed)
    residuals = (np.where(status == 0, predicted, np.nan) - observed) / setup.sigma
    result = Result(
        jax.tree.map(
            lambda leaf: leaf if np.ndim(leaf) else float(leaf), system.model(x, observed)
        ),
        x,
        outcome,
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
    return result, bool(cost > likely_cost(objective) or of_data > likely_chi2(measured))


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
