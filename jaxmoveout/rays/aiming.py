"""Damped Newton iteration that aims rays at their targets, and the points that it starts from.

Each ray has two or four unknowns, such as its reflection point and its slowness there, and as many
errors to cancel. Arrays have the rays last. A status is a `Status` code, which is zero for success.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.implicit import (
    invert_jacobian,
    newton_tolerance,
    value_and_jacobian,
    vector_root,
)
from jaxmoveout.numerics.loops import while_loop
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot, matvec

MAX_TRIALS = 300  # summed over all starts
TRIALS_PER_START = 50
STARTS = 100  # how many scattered starts there are
PER_SPIRAL = 25  # starts in each spiral from the centre to the edge
SMALLEST_FRACTION = 1e-3  # of a Newton step: an iteration that needs a shorter one has stalled


class DampedNewton(NamedTuple):
    """The state of a damped Newton iteration from one start, for each ray."""

    best: AnyArray  # the unknowns with the least error so far, (unknowns, rays)
    miss: AnyArray  # the squared error there; infinite until a trial has a value
    step: AnyArray  # the full Newton step from there
    fraction: AnyArray  # of the step, for the next trial
    trials: AnyArray
    obstacle: AnyArray  # the status of what last cut a step short
    jacobian: AnyArray
    determinant: AnyArray

    @staticmethod
    def starting_at(unknowns: Vector) -> "DampedNewton":
        """A new iteration, whose first trial is at these unknowns."""
        zero, none = jnp.zeros(unknowns.shape[1]), jnp.zeros(unknowns.shape[1], jnp.int32)
        step, jacobian = jnp.zeros_like(unknowns), jnp.zeros((len(unknowns), *unknowns.shape))
        return DampedNewton(unknowns, zero + jnp.inf, step, zero + 1, none, none, jacobian, zero)

    @property
    def trial(self) -> Vector:
        """The unknowns to try next."""
        return self.best + self.fraction[None] * self.step

    @property
    def stalled(self) -> AnyArray:
        """Whether to give up this start: its first trial gave no ray, its step has become too
        short, or it has taken too many trials.
        """
        stuck = jnp.isinf(self.miss) | (self.fraction < SMALLEST_FRACTION)
        return stuck | (self.trials > TRIALS_PER_START)

    def advanced(
        self, error: Vector, jacobian: Matrix, status: Array, can_graze: bool = False
    ) -> tuple["DampedNewton", Array]:
        """The state after a trial with this error, Jacobian and status, and whether it was better.

        A trial that has a ray and a smaller squared error is accepted. It gives the next Newton
        step, −J⁻¹·error, of which three times the last fraction is tried, up to the whole.

        After any other trial the step is halved, and the obstacle is recorded. That is the trial's
        own status; or a caustic, if det J has changed sign; or a shadow, if rays ``can_graze`` an
        interface and the error jumps after a tiny step.
        """
        miss = dot(error, error)
        inverse, determinant = invert_jacobian(jacobian)
        accepted = DampedNewton(
            best=self.trial,
            miss=miss,
            step=-matvec(inverse, error),
            fraction=jnp.minimum(1, 3 * self.fraction),
            trials=self.trials + 1,
            obstacle=jnp.where(self.fraction < 1, self.obstacle, 0),
            jacobian=jacobian,
            determinant=determinant,
        )
        # Across a fold the rays draw away from the target again.
        folds = flag(determinant * self.determinant < 0, Status.CAUSTIC)
        # Where a ray grazes a roof, its neighbour passes under it and lands far away.
        leaps = (self.fraction < 10 * SMALLEST_FRACTION) & (miss > 2 * self.miss) & can_graze
        obstacle = first_failure(status, folds, flag(leaps, Status.SHADOW), self.obstacle)
        rejected = self._replace(
            fraction=self.fraction / 2, trials=self.trials + 1, obstacle=obstacle
        )
        better = (status == 0) & (miss < self.miss)
        return choose(better, accepted, rejected), better


class NearestFailure(NamedTuple):
    """The squared miss and the obstacle of the failed start that came nearest."""

    miss: AnyArray
    obstacle: AnyArray

    def updated(self, failed: DampedNewton, start: AnyArray) -> "NearestFailure":
        """This failure or the ``failed`` iteration, whichever came nearer the target.

        ``start`` is the number of that iteration's start. Until some trial gives a ray, the
        obstacle of start 0 is kept.
        """
        nearer = (failed.miss < self.miss) | (jnp.isinf(self.miss) & (start == 0))
        return choose(nearer, NearestFailure(failed.miss, failed.obstacle), self)

    @property
    def cause(self) -> Array:
        """The status to report: the obstacle, or `NOT_CONVERGED` if there was none."""
        return first_failure(self.obstacle, flag(True, Status.NOT_CONVERGED))


def scattered_start(centre: Vector, spread: Vector, start: Array) -> Vector:
    """The unknowns to restart a search from, for each ray's ``start`` number.

    Start 0 is the ``centre``. Later ones spiral outwards in each pair of unknowns, the first pair
    by the golden angle, and keep within ``spread`` of the centre.
    """
    k = np.arange(STARTS)
    radius = np.sqrt((k % PER_SPIRAL + k // PER_SPIRAL * PER_SPIRAL / STARTS) / PER_SPIRAL)
    turns = [radius * np.exp(1j * k * angle) for angle in (2.39996, 1.1)]
    places = np.array([f(turn) for turn in turns for f in (np.real, np.imag)])[: len(centre)]
    return centre + spread * jnp.take(places, start, axis=1, mode="clip")


def aim(
    miss: Callable[[Vector, PyTree], tuple[Vector, Array]],
    arguments: PyTree,
    centre: Vector,
    spread: Vector,
) -> tuple[Vector, Array]:
    """The unknowns (unknowns, rays) that cancel the error of ``miss``, and a status for each ray.

    ``miss(unknowns, arguments)`` returns an error and a status. Damped Newton iteration sets out
    from ``centre``, and where it stalls, another begins within ``spread`` of the centre. The
    unknowns carry implicit derivatives with respect to the ``arguments``. If all starts fail they
    are the centre, and the status gives the cause.
    """
    frozen, centre, spread = jax.lax.stop_gradient((arguments, centre, spread))
    tolerance: Scalar = (newton_tolerance() * spread[0]) ** 2

    def active(state: tuple) -> Array:
        newton, _, start, _ = state
        return ~(newton.miss < tolerance) & (start < STARTS)

    def improve(state: tuple) -> tuple:
        """Take one trial for each unsolved ray, and give those that stall their next start."""
        old, nearest, start, trials = state
        (error, status), (jacobian, _) = value_and_jacobian(lambda x: miss(x, frozen), old.trial)
        new = old.advanced(error, jacobian, status)[0]
        again = DampedNewton.starting_at(scattered_start(centre, spread, start + 1))
        restarted = again, nearest.updated(new, start), start + 1
        new = choose(new.stalled & ~(new.miss < tolerance), restarted, (new, nearest, start))
        return *choose(active(state), new, state[:3]), trials + 1

    first = DampedNewton.starting_at(centre)
    last, nearest, _, _ = while_loop(
        lambda state: active(state).any() & (state[3] < MAX_TRIALS),
        improve,
        (first, NearestFailure(first.miss, first.obstacle), first.trials, 0),
    )
    arrived = last.miss < tolerance
    root = choose(arrived, last.best + last.step, centre)
    root = vector_root(lambda *both: miss(*both)[0], root, arguments)
    return root, jnp.where(arrived, 0, nearest.cause)
