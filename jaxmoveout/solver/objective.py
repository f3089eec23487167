"""What a fit minimizes: weighted residuals under a loss, within bounds."""

from typing import NamedTuple

from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import choose, pytree, static

LOSSES = ("squares", "huber", "cauchy")
# The usual constants: each keeps 95 % of the efficiency of least squares on Gaussian noise.
HUBER_CORNER, CAUCHY_WIDTH = 1.345, 2.385


class Linear(NamedTuple):
    """Predictions and their Jacobian. A solver's have a first axis of lanes, one for each fit."""

    values: AnyArray  # (data,)
    status: AnyArray  # (data,): zero where there is a value
    jacobian: AnyArray  # (data, free)
    admissible: AnyArray  # whether a fit may go there at all


@pytree
class Objective:
    """All but the data themselves."""

    weight: AnyArray  # 1/σ for each datum, zero where it is not used
    robust: AnyArray  # data to which the loss applies; priors stay Gaussian
    free: AnyArray  # entries of x that may move
    lower: AnyArray
    upper: AnyArray
    longest_step: float
    max_steps: int
    slack: float = 0.0  # a fit may end with this share of its cost still to gain
    loss: str = static("squares")

    def misfits(self, residuals: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Each datum's share ρ(r) of the cost, and the weight ρ′/2r that turns squares into it.

        squares: r²;    huber: r² up to c, then c·(2|r| − c);    cauchy: c²·ln(1 + r²/c²)
        """
        xp = namespace(residuals)
        square, size = residuals**2, xp.abs(residuals)
        if self.loss == "squares":
            return square, xp.ones_like(square)
        if self.loss == "huber":
            inner = xp.minimum(size, HUBER_CORNER)
            robust = inner * (2 * size - inner), HUBER_CORNER / xp.maximum(size, HUBER_CORNER)
        else:
            ratio = square / CAUCHY_WIDTH**2
            robust = CAUCHY_WIDTH**2 * xp.log1p(ratio), 1 / (1 + ratio)
        return choose(self.robust, robust, (square, xp.ones_like(square)))
