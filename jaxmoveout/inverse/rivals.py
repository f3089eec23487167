"""Minima that fit about as well as the best one, yet lie outside its error bars."""

from dataclasses import replace

import numpy as np

from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.inverse.result import Result
from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.parameters.labelling import exchangeable, exchanged, wrapped
from jaxmoveout.parameters.naming import role_of, values_of
from jaxmoveout.solver.stopping import Outcome

AS_GOOD = 4.0  # in χ²
DISTINCT = 3.0  # standard deviations
MOST_RIVALS = 3


def rivals(best: Result, minima: Pool, least: float) -> list[tuple[np.ndarray, float]]:
    """The x and cost of each, the best first."""
    parameters = setup_of(best.problem).parameters
    good = (minima.outcome == Outcome.CONVERGED) & (minima.cost < least + AS_GOOD)
    known, found = [np.asarray(best.feasibility.values)], []
    for index in minima.order[good[minima.order]]:
        values = np.asarray(parameters.values(minima.x[index]))
        if all(_gaps(best, one, values).max() > DISTINCT for one in known):
            known.append(values)
            found.append((minima.x[index], float(minima.cost[index])))
    return found[:MOST_RIVALS]


def rival_caution(best: Result, rival: Result) -> str:
    gaps = _gaps(best, *(np.asarray(one.feasibility.values) for one in (best, rival)))
    return (
        f"Another model fits about as well (χ² = {rival.chi2:.4g}), and the errors do not cover "
        f"it: {best.problem.names[gaps.argmax()]} differs by {gaps.max():.2g} sigma."
    )


def _gaps(best: Result, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two sets of values, in the best fit's standard deviations.

    The same rock under other labels is no rival, so each medium counts in the nearer labelling.
    """
    parameters = setup_of(best.problem).parameters
    numbers = np.array(values_of(best.model, parameters.layout))
    numbers[list(parameters.free)] = one
    around = replace(parameters, numbers=numbers)
    is_azimuth = np.array([role_of(name).is_azimuth for name in parameters.names])

    def gaps(values: np.ndarray) -> np.ndarray:
        change = wrapped(around, values)[0] - one
        change = np.where(is_azimuth, (change + 180) % 360 - 180, change)
        return np.abs(change) / np.asarray(best.feasibility.std)

    values = other[None]
    for medium in exchangeable(around):
        relabelled = exchanged(around, values, medium)
        if (gaps(relabelled) ** 2).sum() < (gaps(values) ** 2).sum():
            values = relabelled
    return gaps(values)
