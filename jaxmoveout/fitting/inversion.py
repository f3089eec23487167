"""Fitting a problem, and saying how far to trust the fit."""

import sys
from dataclasses import replace

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import require_measurements
from jaxmoveout.fitting.alternatives import Alternatives
from jaxmoveout.fitting.cautions import (
    convergence_cautions,
    judge_misfit,
    other_branches,
    other_cautions,
)
from jaxmoveout.fitting.evidence import estimable_fields, with_likelier_priors
from jaxmoveout.fitting.result import Result
from jaxmoveout.fitting.scatter import raised_errors, with_scatter
from jaxmoveout.inverse.event_placing import with_placed_events
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.parallel import Client
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.posterior.sampling import SampledFeasibility, errors_at
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.minima import SearchPlan
from jaxmoveout.search.multistart import Multistart, Progress
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.fitter import Fitter
from jaxmoveout.solver.optax_method import OPTIMIZER_STEPS, OptaxMethod, Optimizer
from jaxmoveout.solver.stopping import Outcome, Stopping


class _DefaultInt(int):
    """A default value that ``is`` can tell from the same number given by the caller."""


MAX_STEPS = _DefaultInt(Stopping().max_steps)
MOST_REFITS = 20  # after errors, priors or the dips of events were estimated anew
NO_SEARCH = "An optimizer seeks no other minima; a fit without one does."
UNSETTLED = "The estimated errors, priors or dips were still changing after the last fit."
SPENT = "The search used up `search_steps`, so it may have missed a better minimum."


def invert(
    problem: Problem,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
    optimizer: "Optimizer | None" = None,
    search_steps: int | None = None,
    estimate_priors: bool = False,
    client: Client | None = None,
) -> Result:
    """Fit a problem's free parameters to its data, and work out their errors.

    The fit takes Levenberg-Marquardt steps, which never leave the physical media. If bottoms are
    missing, or the direct fit fails or is poor, layers are first fitted from the top down (Liu and
    Tsvankin, 2019). Then other minima are sought. The best is returned; any that fit about as well
    are its `alternatives`, and are named in its `cautions`.

    Errors that neither a table nor the problem's `noise` states are raised from their defaults to
    the scatter that the fit leaves, up to tenfold, and the model is fitted again.

    A fit that fails or is poor still returns its result, and gives an `InputWarning`. If χ² is
    far above its expected range, the errors are multiplied by √(χ²/degrees of freedom).

    Args:
        problem: The starting model, the data and the constraints.
        max_steps: The most steps in one fit. The default is 200, or 20,000 with an optimizer.
        progress: Whether a fit that takes more than a few seconds reports its steps on standard
            error.
        optimizer: Any of optax's, such as `optax.lbfgs()`, in place of Levenberg-Marquardt. It
            moves the vector `Problem.start` within the bounds and the physical media, and seeks no
            other minima.
        search_steps: The search's budget: the most steps over all its starts. When they are spent,
            the best model so far is fitted to the end. By default the search runs its whole plan.
        estimate_priors: Whether to estimate the size and the correlation lengths of each field's
            prior from the data, by the marginal likelihood. Any written ones are where that starts.
        client: A `dask.distributed` client, whose workers then trace the rays of every step. That
            pays from some tens of thousands of rays. By default all local cores do.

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
    if optimizer is not None and (max_steps < 1 or search_steps is not None):
        raise InputError("an optimizer needs `max_steps` of 1 or more, and no `search_steps`")
    budget = np.inf if search_steps is None else search_steps
    if budget < 0:
        raise InputError(f"`search_steps` is {search_steps}, but it cannot be negative")
    if estimate_priors and optimizer is not None:
        raise InputError("`estimate_priors` needs the built-in fit, with no `optimizer`")
    if estimate_priors:
        estimable_fields(setup)
    large, size = setup.system.large, f"{len(problem.names):,} parameters"
    if progress and large:
        data = f"{setup.objective.noise.used.sum():,} data"
        print(f"fitting {size} to {data}; the first step may have to compile", file=sys.stderr)
    if client is not None:
        if optimizer is not None or setup.system.rebuilds or setup.system.slots is None:
            raise InputError("a cluster needs a Model, the joint objective and no `optimizer`")
        setup = setup._replace(system=replace(setup.system, sparse=True, client=client))
        problem = with_setup(problem, setup)
    stopping = setup.fitter.stopping._replace(max_steps=int(max_steps))
    fitter = setup.fitter._replace(stopping=stopping)
    monitor = Progress(setup, say)
    search = Multistart(setup.observed[None], np.zeros(1, int), budget, monitor)
    plan = SearchPlan(TopDown.of(setup, fitter, setup.resolved.unbuilt).for_one_search())
    with monitor.kept_if_interrupted():
        start = np.asarray(setup.parameters.start)
        if optimizer is None:
            best, minima = plan.run(search, start, setup.parameters)
        else:
            starts = plan.top_down.with_rays(start[None], search.observed)
            cost = Partial(Fitter.cost, fitter, setup.observed)
            fitter = fitter._replace(method=OptaxMethod(optimizer, cost, setup.objective, starts))
            best = minima = search.fit(Stage(fitter), Candidates.untried(np.zeros(1, int), starts))
        is_spent = search.is_spent
        for count in range(MOST_REFITS + 1):
            say(f"working out the errors of {size}", always=large)
            result, serious = result_at(problem, best, optax=optimizer is not None)
            revised = None if optimizer is not None else _revised(result, best, estimate_priors)
            if revised is None or count == MOST_REFITS:
                break
            setup = revised._replace(system=replace(revised.system, client=client))
            monitor.restart(setup)
            problem = with_setup(problem, setup)
            stage = Stage(setup.fitter._replace(stopping=stopping))
            search = search._replace(observed=setup.observed[None], budget=np.inf)
            minima = search.finished(stage, _finalists(best, minima, result))
            best = plan.judged(minima.chosen(), setup.objective)
        serious += raised_errors(setup)
        alternatives = Alternatives()
        result, notes = alternatives.widened(result, best.cost[0], plan.extreme)
        for minimum in alternatives.among(result, minima, best.cost[0]) if result.converged else ():
            other, its_serious = result_at(problem, minimum)
            result.alternatives.append(replace(other, cautions=its_serious + other.cautions))
            notes.append(alternatives.caution(result, other))
    result.cautions.extend([NO_SEARCH] * (optimizer is not None) + [SPENT] * is_spent)
    result.cautions.extend([UNSETTLED] * (revised is not None))
    return reported(result, serious, notes, monitor.history)


def _revised(result: Result, fit: Candidates, estimate_priors: bool) -> Setup | None:
    """The problem's `Setup`, updated with what is estimated from a fit; None if nothing changes, or
    if the fit ran out of steps or lacks rays.

    Three things are estimated: the errors that the user did not state; the dips and layers of
    unlinked events, which are stacking velocities that belong to no interface; and with
    ``estimate_priors`` the priors of fields. ``fit`` holds the rays of ``result``, as a warm start.
    """
    if result.status not in (Outcome.CONVERGED, Outcome.POOR_FIT, Outcome.STALLED):
        return None
    first = setup_of(result.problem)
    setup = with_scatter(result, fit.rays[0]) or first
    setup = with_placed_events(setup, result.x) or setup
    setup = (estimate_priors and with_likelier_priors(result, setup)) or setup
    return None if setup is first else setup


def _finalists(best: Candidates, minima: Candidates, result: Result) -> Candidates:
    """The starts of a refit: the best fit, and other minima that larger errors may make as good."""
    others = minima.best(setup_of(result.problem).parameters, Alternatives().most + 1, np.inf, True)
    starts = best.plus(part(others, slice(1, None)))
    return Candidates.untried(starts.row, starts.x)


def result_at(problem: Problem, fit: Candidates, optax: bool = False) -> tuple[Result, list[str]]:
    """Build the `Result` of a single fit, with its errors, residuals and cautions.

    The serious cautions, on convergence and on a poor fit, are returned apart, for `reported`. A χ²
    that is far too large scales the errors up. ``optax`` says that an optax optimizer took the
    steps, which changes only the advice.
    """
    setup, outcome = setup_of(problem), Outcome(fit.outcome[0])
    system, objective, observed = setup.system, setup.objective, setup.observed
    values = wrapped(setup.parameters, np.asarray(setup.parameters.values(fit.x)))
    x = np.asarray(setup.parameters.coordinates(values))[0]
    with np.errstate(all="ignore"):
        linear = system.linearize(x[None], observed[None], fit.rays[0])
        errors, misfit = errors_at(system, objective, x, observed, linear)
    residuals, present = objective.residuals(linear, observed)
    chi2 = float(replace(objective, loss="squares").misfit(residuals, present).cost[0])
    if shared := objective.noise.shared:
        residuals = residuals - shared.expand(misfit.amplitudes)[..., 0]
    tables = []
    by_datum = np.where(present, residuals, np.nan)[0] / setup.sigma, linear.status[0]
    for dataset, normalized, codes in zip(
        setup.datasets, *map(system.split, by_datum), strict=False
    ):
        columns = dict(
            zip(dataset.columns, normalized.reshape(len(dataset.columns), -1), strict=True)
        )
        tables.append(
            Table(dataset.keys, **columns, status=status_labels(codes[: dataset.table.rows]))
        )
    freedom = int(present.sum() - errors.rank)
    scale, poor, coherent = judge_misfit(setup, misfit, freedom)
    errors = errors._widened(scale, np.zeros((0, len(x))))
    model = jax.tree.map(
        lambda leaf: leaf if np.ndim(leaf) else float(leaf), system.model(x, observed)
    )
    if system.client is not None:  # a result outlasts the cluster
        problem = with_setup(problem, setup._replace(system=replace(system, client=None)))
    result = Result(model, x, outcome, chi2, freedom, tables, np.zeros(0), errors, [], problem)
    serious = convergence_cautions(result, optax) + poor + coherent * bool(poor)
    cautions = coherent * (not poor) + other_branches(setup, x, linear) + other_cautions(result)
    cautions += [errors._sampler.note] if isinstance(errors, SampledFeasibility) else []
    return replace(result, cautions=cautions, error_scale=scale), serious


def reported(result: Result, serious: list[str], notes: list[str], history: list[float]) -> Result:
    """The result with the ``history`` of its cost and all its cautions: the ``serious`` ones, which
    are also raised as a warning, then the ``notes``, then its own.
    """
    if serious:
        warn(" ".join(serious))
    return replace(result, cautions=serious + notes + result.cautions, history=np.array(history))
