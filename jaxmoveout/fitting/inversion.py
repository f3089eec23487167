"""Fitting a problem, and saying how far to trust the fit."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.fitting.alternatives import Alternatives
from jaxmoveout.fitting.cautions import convergence_cautions, other_cautions
from jaxmoveout.fitting.misfit import judge_misfit
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.inverse.setup import require_measurements
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.posterior.covariance import posterior
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.minima import Search
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.progress import Progress
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.descent import OPTIMIZER_STEPS, OptaxMethod
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, Stopping

if TYPE_CHECKING:
    import optax


class _Default(int):
    """A number that can be told from the same one given on purpose."""


MAX_STEPS = _Default(Stopping().max_steps)
NO_SEARCH = "An optimizer seeks no other minima; a fit without one does."
SPENT = "The search used up `search_steps`, so it may have missed a better minimum."


def invert(
    problem: Problem,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
    optimizer: "optax.GradientTransformation | None" = None,
    search_steps: int | None = None,
) -> Result:
    """Fit a problem's free parameters to its data, and work out their errors.

    The fit takes Levenberg-Marquardt steps, which never leave the physical media. If bottoms are
    missing, or the direct fit fails or is poor, layers are first fitted from the top down (Liu and
    Tsvankin, 2019). Then other minima are sought. The best is returned; any that fit about as well
    are its `alternatives`, and are named in its `cautions`.

    A fit that fails or is poor still returns its result, and gives an `InputWarning`. If χ² is
    far above its expected range, the errors are multiplied by √(χ²/degrees of freedom).

    Args:
        problem: The starting model, the data and the constraints.
        max_steps: The most steps in one fit. The default is 200, or 20,000 with an optimizer.
        progress: Whether a fit that takes over some seconds reports its steps on standard error.
        optimizer: Any of optax's, such as `optax.lbfgs()`, in place of Levenberg-Marquardt. It
            moves the vector `Problem.start` within the bounds and the physical media, and seeks no
            other minima.
        search_steps: The search's budget: the most steps over all its starts. When they are spent,
            the best model so far is fitted to the end. By default the search runs its whole plan.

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
    setup, say = setup_of(problem), slow_progress(progress)
    require_measurements(setup.datasets)
    max_steps = OPTIMIZER_STEPS if max_steps is MAX_STEPS and optimizer is not None else max_steps
    if max_steps < (optimizer is not None) or (search_steps or 0) < 0:
        raise InputError("`max_steps` must be at least 1, and `search_steps` at least 0")
    if progress and setup.system.large:
        size = f"{len(problem.names):,} parameters to {setup.objective.noise.used.sum():,} data"
        print(f"fitting {size}; the first step may have to compile", file=sys.stderr, flush=True)
    fitter, watch = setup.fitter._replace(stopping=Stopping(int(max_steps))), Progress(setup, say)
    budget = np.inf if search_steps is None or optimizer is not None else search_steps
    multistart = Multistart(setup.observed[None], np.zeros(1, int), budget, watch)
    search, start = (
        Search(TopDown.of(setup, fitter, setup.resolved.unbuilt)),
        setup.parameters.start,
    )
    with watch.kept_if_interrupted():
        if optimizer is None:
            best, minima = search.run(multistart, np.asarray(start), setup.parameters)
        else:
            start = search.top_down.with_rays(np.asarray(start[None]), multistart.observed)
            cost = Partial(_cost_with_all_rays, setup.system, setup.objective, setup.observed)
            stage = Stage(
                fitter._replace(method=OptaxMethod(optimizer, cost, setup.objective, start[0]))
            )
            best = minima = multistart.fit(stage, Candidates.untried(np.zeros(1, int), start))
        say(
            f"working out the errors of {len(problem.names):,} parameters",
            always=setup.system.large,
        )
        result, grave = result_at(
            problem, best.x[0], Outcome(best.outcome[0]), optimizer is not None
        )
        result, notes = Alternatives().widened(result, best.cost[0], search.extreme)
        for x in Alternatives().among(result, minima, best.cost[0]) if result.converged else ():
            other, own = result_at(problem, x, Outcome.CONVERGED)
            result.alternatives.append(replace(other, cautions=own + other.cautions))
            notes.append(Alternatives().caution(result, other))
    result.cautions.extend([NO_SEARCH] * (optimizer is not None) + [SPENT] * multistart.is_spent)
    return reported(result, grave, notes, watch.history)


def result_at(
    problem: Problem, x: np.ndarray, outcome: Outcome, by_optimizer: bool = False
) -> tuple[Result, list[str]]:
    """The result of a fit that ended at x; and apart from its cautions, those to warn of."""
    setup = setup_of(problem)
    system, parameters, observed = setup.system, setup.parameters, setup.observed
    values = wrapped(parameters, np.asarray(parameters.values(x[None])))
    x = np.asarray(parameters.coordinates(values))[0]
    with np.errstate(all="ignore"):
        linear = system.linearize(x[None], observed[None])
        found, misfit = posterior(system, setup.objective, x, observed, linear)
    differences, present = setup.objective.residuals(linear.values, linear.status, observed[None])
    chi2 = replace(setup.objective, loss="squares").misfit(differences, present).cost[0]
    if shared := setup.objective.noise.shared:
        amplitudes = misfit.amplitudes.reshape(1, len(shared.members), -1, 1)
        differences = differences - shared.expand(amplitudes)[..., 0]
    residuals, tables = np.where(present, differences, np.nan)[0] / setup.sigma, []
    pieces = map(system.split, (residuals, linear.status[0]))
    for one, own, codes in zip(setup.datasets, *pieces, strict=False):
        columns = dict(zip(one.columns, own.reshape(len(one.columns), -1), strict=True))
        tables.append(Table(one.keys, **columns, status=status_labels(codes[: one.table.rows])))
    freedom = int(present.sum() - found.rank)
    scale, poor, coherent = judge_misfit(setup, misfit, freedom)
    found = jax.tree.map(np.asarray, found)
    np.multiply(found.covariance, scale**2, out=found.covariance)
    found = replace(found, std=scale * found.std)
    model = jax.tree.map(lambda one: one if np.ndim(one) else float(one), system.model(x, observed))
    result = Result(
        model, x, outcome, float(chi2), freedom, tables, np.zeros(0), found, [], problem
    )
    grave = convergence_cautions(result, by_optimizer) + poor + coherent * bool(poor)
    cautions = coherent * (not poor) + other_cautions(result)
    return replace(result, cautions=cautions, error_scale=scale), grave


def reported(result: Result, grave: list[str], notes: list[str], history: list[float]) -> Result:
    """With all its cautions, the gravest first. Those are given as a warning too."""
    if grave:
        warn(" ".join(grave))
    return replace(result, cautions=grave + notes + result.cautions, history=np.array(history))


def _cost_with_all_rays(
    system: System, objective: Objective, observed: AnyArray, x: AnyArray, present: AnyArray
) -> jax.Array:
    """The cost of the data that are ``present``; infinite if one of them has no value."""
    values, status, admissible = system.predict(x, observed)
    residuals, traced = objective.residuals(values[None], status[None], observed[None])
    cost = objective.misfit(residuals, present[None]).cost[0]
    return jnp.where(admissible & (traced[0] | ~present).all(), cost, jnp.inf)
