"""Models that fit about as well as the best one, yet lie outside its linearized errors.

A fit moves the vector x of free parameters, each divided by its natural scale, such as 10 % of a
velocity or 0.1 in ε. Its cost is χ², or the robust counterpart of χ².
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.labelling import exchangeable, exchanged, wrapped
from jaxmoveout.parameters.naming import role_of, values_of
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.stages import ROCK_ROLES, Stage
from jaxmoveout.solver.stopping import Outcome


class Alternatives(NamedTuple):
    """The thresholds by which other minima count as alternatives to the best fit.

    Differences in χ² count after division by the square of `Result.error_scale`.

    Attributes:
        distinct: A model differs if some parameter does by this many standard deviations.
        as_good: Another minimum counts if its χ² is less than this higher.
        most: At most so many alternatives are reported.
        within_reach: The errors are widened to cover a model with less extreme rock, if its χ² is
            less than this higher.
    """

    distinct: float = 3.0
    as_good: float = 4.0
    most: int = 3
    within_reach: float = 9.0

    def among(self, best: Result, minima: Candidates, least_cost: float) -> list[Candidates]:
        """The converged minima about as good as the ``best``, yet unlike it and each other.

        They come in order of cost. ``least_cost`` is the best fit's.
        """
        good = minima.cost < least_cost + self.as_good * best.error_scale**2
        good &= minima.outcome == Outcome.CONVERGED
        known, found = [np.asarray(best.feasibility.values)], []
        for index in minima.order[good[minima.order]]:
            values = np.asarray(setup_of(best.problem).parameters.values(minima.x[index]))
            if all(
                _differences_in_sigma(best, other, values).max() > self.distinct for other in known
            ):
                known.append(values)
                found.append(part(minima, index[None]))
        return found[: self.most]

    def caution(self, best: Result, other: Result) -> str:
        """A sentence that gives an alternative's χ², and the parameter in which it differs most."""
        gaps = _differences_in_sigma(
            best, *(np.asarray(result.feasibility.values) for result in (best, other))
        )
        return (
            f"Another model fits about as well (χ² = {other.chi2:.4g}), and the errors do not "
            f"cover it: {best.problem.names[gaps.argmax()]} differs by {gaps.max():.2g} sigma."
        )

    def widened(
        self, result: Result, least_cost: float, extreme: float
    ) -> tuple[Result, list[str]]:
        """The result with its errors widened to cover less extreme rock that fits nearly as well,
        and a list of one caution. If there is no such rock, the result is unchanged and the list is
        empty.

        Noise can lead a fit far along a trade-off, to rock where linearized errors mean nothing: at
        vp0 = 0.4 km/s and ε = 20, say, vp0 seems sure. So if a converged fit has moved a velocity
        or an anisotropy ``extreme`` natural scales from the start, it is repeated with a weak prior
        about the start. Let that change the values by d, and raise χ² by Δχ² above the best fit's
        ``least_cost``. If Δχ² is under ``within_reach``, and an entry of d exceeds ``distinct``
        standard deviations, the covariance gains d·dᵀ/max(Δχ², 1).
        """
        setup, errors = setup_of(result.problem), result.feasibility
        parameters, observed = setup.parameters, setup.observed[None]
        of_rock = np.array([role_of(name) in ROCK_ROLES for name in parameters.names])
        distance = np.abs(result.x - np.asarray(parameters.start)) * of_rock
        if not (parameters.layout.is_earth and result.converged) or distance.max() < extreme:
            return result, []
        stage = Stage(setup.fitter).regularized()
        milder = stage.fitter.fit(result.x[None], stage.observed(observed)).x
        cost = setup.fitter.first_step(milder, observed).best.cost[0]
        chi2_rise = (cost - least_cost) / result.error_scale**2
        values = wrapped(parameters, np.asarray(parameters.values(milder)))[0]
        change = values - np.asarray(errors.values)
        if (
            not chi2_rise < self.within_reach
            or not (np.abs(change) > self.distinct * errors.std).any()
        ):
            return result, []
        errors = errors._widened(1.0, change[None] / np.sqrt(max(chi2_rise, 1)))
        worst = int(distance.argmax())
        caution = (
            f"The fit has run far along a valley, to {errors.names[worst]} = "
            f"{errors.values[worst]:.3g}. With {values[worst]:.3g}, χ² changes by "
            f"{cost - least_cost:+.2g}, so the errors are widened to reach there. "
            "A prior would hold it."
        )
        return replace(result, feasibility=errors), [caution]


def _differences_in_sigma(best: Result, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The absolute difference (free,) of two sets of parameter values, given in their own units,
    divided by the best fit's standard deviations.

    An orthorhombic rock can also be described with its x1 and x2 axes exchanged. That is no real
    difference, so each medium of ``other`` takes the description that is nearer ``reference``.
    Azimuths are compared the shorter way round.
    """
    parameters = setup_of(best.problem).parameters
    numbers = np.array(values_of(best.model, parameters.layout))
    numbers[list(parameters.free)] = reference
    around = replace(parameters, numbers=numbers)
    is_azimuth = np.array([role_of(name).is_azimuth for name in parameters.names])

    def gaps(values: np.ndarray) -> np.ndarray:
        change = wrapped(around, values)[0] - reference
        change = np.where(is_azimuth, (change + 180) % 360 - 180, change)
        return np.abs(change) / np.asarray(best.feasibility.std)

    values = other[None]
    for medium in exchangeable(around):
        relabelled = exchanged(around, values, medium)
        if (gaps(relabelled) ** 2).sum() < (gaps(values) ** 2).sum():
            values = relabelled
    return gaps(values)
