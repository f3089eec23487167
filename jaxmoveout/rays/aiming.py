"""Damped Newton iteration that aims rays at points on the surface, with no guess from the user."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.implicit import (
    invert_jacobian,
    newton_tolerance,
    value_and_jacobian,
    vector_root,
)
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot, matvec

MAX_SHOTS = 200
SHOTS_PER_START = 50
STARTS = 25
GUESSES, RETREAT = 2, 0.8
SMALLEST_FRACTION = 1e-3

Miss = Callable[[Vector, PyTree], tuple[Vector, Array]]


class _Search(NamedTuple):
    best: AnyArray
    miss: AnyArray  # squared distance from the target; infinite until a ray exists
    step: AnyArray
    fraction: AnyArray
    starts: AnyArray  # negative while at the guess
    shots: AnyArray  # since the last start
    done: AnyArray
    jacobian: AnyArray
    reason: AnyArray  # why the first trial failed, if no trial has given a ray
    turned: AnyArray  # whether the search has run up against rays that turn


def aim(
    miss: Miss,
    arguments: tuple,
    start: Vector,
    spread: Vector,
    guess: Vector | None = None,
    frozen: bool = False,
) -> tuple[Vector, Matrix, Array]:
    """Solve ``miss(unknowns, arguments)[0] = 0``; give the unknowns, the Jacobian and a status.

    ``miss`` also returns each ray's status. Where a trial has no ray or the search stalls, it
    begins again from other points within ``spread`` of ``start``. A ``guess`` that differs from
    the start is tried before it. The unknowns carry implicit derivatives, so no iteration is
    differentiated; or none, if they are to be ``frozen``.
    """
    rough = [one.rough() if isinstance(one, Legs) else one for one in arguments]
    found = _search(miss, *jax.lax.stop_gradient((rough, start, spread, guess)))
    solved = found.done & (found.starts < STARTS)
    causes = found.reason, flag(found.turned, Status.TURNED), flag(True, Status.NOT_CONVERGED)
    status = jnp.where(solved, 0, first_failure(*causes))
    best = choose(solved, found.best, jax.lax.stop_gradient(start))
    if not frozen:
        best = vector_root(lambda *both: miss(*both)[0], best, arguments)
    return best, found.jacobian, status


def _scatter(size: int) -> np.ndarray:
    """Spirals from zero out to one, for each pair of unknowns: (size, STARTS)."""
    k = np.arange(STARTS)
    turns = [np.sqrt(k / STARTS) * np.exp(1j * k * angle) for angle in (2.39996, 1.1)]
    return np.array([f(turn) for turn in turns for f in (np.real, np.imag)])[:size]


def _search(
    miss: Miss, arguments: PyTree, start: Vector, spread: Vector, guess: Vector | None
) -> _Search:
    scatter = jnp.asarray(_scatter(len(start)))
    tolerance: Scalar = (newton_tolerance() * spread[0]) ** 2

    def shot(trial: Vector) -> tuple[Vector, Matrix, Array]:
        def with_status(unknowns: Vector) -> tuple[Vector, Vector]:
            error, status = miss(unknowns, arguments)
            return error, status.astype(error.dtype)[None]

        (error, status), (jacobian, _) = value_and_jacobian(with_status, trial)
        return error, jacobian, status[0].astype(jnp.int32)

    def improve(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = carry
        trial = old.best + old.fraction[None] * old.step
        error, jacobian, status = shot(trial)
        distance = dot(error, error)
        better = (status == 0) & (distance < old.miss)
        step = -matvec(invert_jacobian(jacobian)[0], error)
        arrived = better & (distance < tolerance)
        moved = old._replace(
            best=choose(arrived, trial + step, trial),
            miss=distance,
            step=step,
            fraction=jnp.minimum(1, 3 * old.fraction),
            done=arrived,
            jacobian=jacobian,
            reason=jnp.zeros_like(status),
        )
        reason = jnp.where((old.starts == 0) & (old.shots == 0), status, old.reason)
        new = choose(better, moved, old._replace(fraction=old.fraction / 2, reason=reason))
        turned = old.turned | ((status == Status.TURNED) & jnp.isfinite(old.miss))
        new = new._replace(shots=old.shots + 1, turned=turned)
        stalled = jnp.isinf(new.miss) | (new.fraction < SMALLEST_FRACTION)
        stalled = (stalled | (new.shots > SHOTS_PER_START)) & ~arrived
        elsewhere = start + spread * jnp.take(scatter, old.starts + 1, axis=1, mode="clip")
        # A guess with no ray has most often gone past a critical angle.
        again = first._replace(
            best=choose(old.starts + 1 < 0, start + RETREAT * (old.best - start), elsewhere),
            starts=old.starts + 1,
            done=old.starts + 1 >= STARTS,
            reason=new.reason,
            turned=turned,
        )
        return choose(old.done, old, choose(stalled, again, new)), count + 1

    zero, none = jnp.zeros_like(start[0]), jnp.zeros(start.shape[1], jnp.int32)
    jacobian = jnp.zeros((len(start), *start.shape))
    first = _Search(
        start, zero + jnp.inf, 0 * start, zero + 1, none, none, none > 0, jacobian, none, none > 0
    )
    opening, most = first, MAX_SHOTS
    if guess is not None:
        opening = first._replace(best=guess, starts=none - GUESSES * (guess != start).any(0))
        most += GUESSES * SHOTS_PER_START
    return jax.lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[1] < most), improve, (opening, jnp.int32(0))
    )[0]
