"""What to know before trusting a fit, in words."""

import numpy as np

from jaxmoveout.data.times import SHARED
from jaxmoveout.inverse.edges import edge_cautions
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.inverse.result import Result
from jaxmoveout.inverse.rivals import rival_caution
from jaxmoveout.inverse.sensitivity import STRETCH
from jaxmoveout.numerics.status import Status
from jaxmoveout.parameters.naming import splines_of
from jaxmoveout.parameters.summary import row_groups
from jaxmoveout.solver.stopping import Outcome, likely_chi2

OUTLIER = 4.0  # standard deviations
NO_SEARCH = "An optimizer seeks no other minima; a fit without one does."
OTHER_STEPS = {
    Outcome.STEP_LIMIT: "the optimizer ran out of steps; raise max_steps, or change its rate",
    Outcome.STALLED: "the optimizer stopped short of a minimum; change its rate, or fit without it",
}


def cautions_of(result: Result, poor: bool, optimized: bool = False) -> list[str]:
    """The gravest first, with any that the result has already."""
    problem, found, cautions = result.problem, result.feasibility, []
    if optimized and result.status in (Outcome.STALLED, Outcome.STEP_LIMIT):
        cautions.append(f"The fit did not converge: {OTHER_STEPS[result.status]}.")
    elif not result.converged:
        cautions.append(f"The fit did not converge: {result.status.advice}.")
        cautions += _blocking_rows(result) if result.status == Outcome.STALLED else []
        cautions += _rough_splines(result)
    elif poor and result.chi2 < likely_chi2(result.freedom) and _has_shared_errors(result):
        cautions.append(
            "The residuals follow a trend that is too large for the times' shared error: the model "
            "does not explain the moveout, and its errors are understated."
        )
    elif poor:
        cautions.append(
            f"χ² = {result.chi2:.4g} is too large for the data's standard deviations: the model "
            "does not explain the data, and its errors are understated."
        )
    cautions += [
        f"The data of {one.table.source} are synthetic: none were measured, so they are the "
        "starting model's own predictions."
        for one in setup_of(problem).datasets
        if one.synthetic
    ]
    cautions += result.cautions
    cautions += [rival_caution(result, rival) for rival in result.alternatives]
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
    cautions += edge_cautions(setup_of(problem).system, result.x)
    if found.unresolved:
        cautions.append(
            "Unresolved values depend on the start, and the data say nothing of them. Hold some, "
            "give priors, or add a well; feasibility names the directions that are open."
        )
    if (found.std > 3 * np.abs(found.scale)).any() and (weakest := found.weakest(1)[0]).startswith(
        STRETCH
    ):
        cautions.append(f"The weakest direction is the {weakest}.")
    return cautions + found.trade_offs + setup_of(problem).assumptions + [NO_SEARCH] * optimized


def _has_shared_errors(result: Result) -> bool:
    return any(SHARED in one.table for one in setup_of(result.problem).datasets)


def _rough_splines(result: Result) -> list[str]:
    splines = splines_of(result.problem.names)
    rough = [name for name in splines if name not in setup_of(result.problem).resolved.smoothing]
    advice = "Nodes that few rays touch can stop a fit; smooth {} with a prior on its curvature."
    return [advice.format(", ".join(rough))] if rough else []


def _blocking_rows(result: Result) -> list[str]:
    """Those whose rays vanish first on the way to a better model."""
    setup, x = setup_of(result.problem), result.x
    system, observed, measured = setup.system, setup.observed, setup.objective.weight > 0
    step = Fitter(system, setup.objective).look(x[None], observed[None]).trial[0] - x
    for share in 1e-6, 1e-4, 1e-2:
        with np.errstate(all="ignore"):
            _, status, admissible = system.predict(x + share * step, observed)
        if not admissible:
            break
        for one, codes in zip(setup.datasets, system.split(status * measured), strict=True):
            for datum in np.flatnonzero(codes)[:1]:
                place, why = (
                    one.table.place(datum % one.table.rows),
                    Status(int(codes[datum])).label,
                )
                return [f"The ray of {place} is about to vanish ({why}); try leaving it out."]
    return []
