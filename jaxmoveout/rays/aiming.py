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

MAX_SHOTS = 300
SHOTS_PER_START = 50
STARTS, PER_SPIRAL = 100, 25
PROPOSALS = 8
# Once a refused ray or a proposal has shown a cause, a search ends after this much.
STARTS_WITH_CAUSE, SHOTS_WITH_CAUSE = 3, 100
GUESSES, RETREAT = 2, 0.8
SMALLEST_FRACTION = 1e-3
SHOTS_PER_VERDICT = 25
# In place of a squared miss, these rank causes ahead of any stall. A folded ray does exist.
FOLDED, STRAYED, PROPOSED = -2.0, -1.0, 0.0

# From the unknowns and the arguments to the error, the status, and any notes for a `Judge`.
Miss = Callable[[Vector, PyTree], tuple]


class Judge(NamedTuple):
    """What is too costly to do at every shot: a test of rays that have arrived, and a better start
    for those that have failed.
    """

    verdict: Callable[[PyTree, Matrix, PyTree], Array]  # of the arguments, Jacobian and notes
    notes: PyTree  # zeros in the shape of those that `Miss` gives
    # From the arguments and a start to a better one, and any obstacle that it has met.
    propose: Callable[[PyTree, Vector], tuple[Vector, Array]] | None = None


class _Descent(NamedTuple):
    """From one start."""

    best: AnyArray
    miss: AnyArray  # squared distance from the target; infinite until a ray exists
    step: AnyArray
    fraction: AnyArray
    shots: AnyArray
    arrived: AnyArray
    obstacle: AnyArray  # what last cut a step short
    jacobian: AnyArray
    determinant: AnyArray
    notes: PyTree


class _Nearest(NamedTuple):
    """The end of the descent that came nearest, among those that failed."""

    unknowns: AnyArray
    miss: AnyArray
    obstacle: AnyArray


class _Search(NamedTuple):
    now: _Descent
    nearest: _Nearest
    starts: AnyArray  # negative while at the guess
    shots: AnyArray
    waiting: AnyArray  # for a proposal
    given_up: AnyArray


def aim(
    miss: Miss,
    arguments: tuple,
    start: Vector,
    spread: Vector,
    guess: Vector | None = None,
    frozen: bool = False,
    judge: Judge | None = None,
    barred: Array | None = None,
) -> tuple[Vector, Matrix, Array]:
    """Solve ``miss(unknowns, arguments)[0] = 0``; give the unknowns, the Jacobian and a status.

    Where a trial has no ray, the search stalls or the ``judge`` refuses its ray, it begins again
    from other points within ``spread`` of ``start``. A ``guess`` that differs from the start is
    tried before it. If all fail, the unknowns are those that came nearest, and the status is what
    stopped them. Rays whose status in ``barred`` is not OK keep that, and are not searched for.

    The unknowns carry implicit derivatives, so no iteration is differentiated; or none, if they
    are to be ``frozen``.
    """
    rough = [one.rough() if isinstance(one, Legs) else one for one in arguments]
    barred = jnp.zeros(start.shape[1], jnp.int32) if barred is None else barred
    found = _search(miss, judge, barred != 0, *jax.lax.stop_gradient((rough, start, spread, guess)))
    cause = first_failure(barred, found.nearest.obstacle, flag(True, Status.NOT_CONVERGED))
    best = choose(found.now.arrived, found.now.best, found.nearest.unknowns)
    if not frozen:
        best = vector_root(lambda *both: miss(*both)[0], best, arguments)
    return best, found.now.jacobian, jnp.where(found.now.arrived, 0, cause)


def _scatter(size: int) -> np.ndarray:
    """Spirals from zero out to one, for each pair of unknowns: (size, STARTS)."""
    k = np.arange(STARTS)
    radius = np.sqrt((k % PER_SPIRAL + k // PER_SPIRAL * PER_SPIRAL / STARTS) / PER_SPIRAL)
    turns = [radius * np.exp(1j * k * angle) for angle in (2.39996, 1.1)]
    return np.array([f(turn) for turn in turns for f in (np.real, np.imag)])[:size]


def _shoot_again(miss: Miss, arguments: PyTree, tolerance: Scalar, old: _Descent) -> _Descent:
    def apart(unknowns: Vector) -> tuple[Vector, list]:
        error, *rest = miss(unknowns, arguments)
        return error, rest

    trial = old.best + old.fraction[None] * old.step
    (error, (status, *notes)), (jacobian, _) = value_and_jacobian(apart, trial)
    distance, (inverse, determinant) = dot(error, error), invert_jacobian(jacobian)
    step, arrived = -matvec(inverse, error), distance < tolerance
    moved = _Descent(
        best=choose(arrived, trial + step, trial),
        miss=distance,
        step=step,
        fraction=jnp.minimum(1, 3 * old.fraction),
        shots=old.shots + 1,
        arrived=arrived,
        obstacle=jnp.where(old.fraction < 1, old.obstacle, 0),
        jacobian=jacobian,
        determinant=determinant,
        notes=None if old.notes is None else notes[0],
    )
    # Across a fold the rays draw away from the target again.
    folds = flag(determinant * old.determinant < 0, Status.CAUSTIC)
    # Where a ray grazes a roof, its neighbour passes under it and lands far away.
    leaps = (old.fraction < 10 * SMALLEST_FRACTION) & (distance > 2 * old.miss)
    shadow = flag(leaps & (old.notes is not None), Status.SHADOW)
    obstacle = first_failure(status, folds, shadow, old.obstacle)
    held = old._replace(fraction=old.fraction / 2, shots=old.shots + 1, obstacle=obstacle)
    return choose((status == 0) & (distance < old.miss), moved, held)


def _search(
    miss: Miss,
    judge: Judge | None,
    barred: Array,
    arguments: PyTree,
    start: Vector,
    spread: Vector,
    guess: Vector | None,
) -> _Search:
    scatter = jnp.asarray(_scatter(len(start)))
    tolerance: Scalar = (newton_tolerance() * spread[0]) ** 2
    zero, none = jnp.zeros_like(start[0]), jnp.zeros(start.shape[1], jnp.int32)
    jacobian, notes = jnp.zeros((len(start), *start.shape)), judge and judge.notes
    proposals = PROPOSALS if judge and judge.propose else 0
    fresh = _Descent(
        start, zero + jnp.inf, 0 * start, zero + 1, none, none > 0, none, jacobian, zero, notes
    )

    def start_again(old: _Search) -> _Search:
        now, starts = old.now, old.starts + 1
        # Until some trial has a ray, the cause is that of the start itself.
        nearer = (now.miss < old.nearest.miss) | (jnp.isinf(old.nearest.miss) & (old.starts == 0))
        nearest = choose(nearer, _Nearest(now.best, now.miss, now.obstacle), old.nearest)
        elsewhere = start + spread * jnp.take(scatter, starts, axis=1, mode="clip")
        # A guess with no ray has most often gone past a critical angle.
        best = choose(starts < 0, start + RETREAT * (now.best - start), elsewhere)
        given_up = (starts >= STARTS) | (old.shots >= MAX_SHOTS)
        given_up |= now.obstacle == Status.UNPHYSICAL_MODEL
        enough = (starts > STARTS_WITH_CAUSE) & (old.shots >= SHOTS_WITH_CAUSE)
        given_up |= enough & (nearest.miss <= PROPOSED)
        waiting = (starts > 0) & (starts <= proposals) & ~given_up
        return _Search(fresh._replace(best=best), nearest, starts, old.shots, waiting, given_up)

    def searching(state: _Search) -> AnyArray:
        return ~state.now.arrived & ~state.waiting & ~state.given_up

    def improve(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = carry
        now = _shoot_again(miss, arguments, tolerance, old.now)
        new = old._replace(now=now, shots=old.shots + 1)
        stalled = jnp.isinf(now.miss) | (now.fraction < SMALLEST_FRACTION)
        stalled = (stalled | (now.shots > SHOTS_PER_START)) & ~now.arrived
        return choose(searching(old), choose(stalled, start_again(new), new), old), count + 1

    def descend(state: _Search, shots: int) -> _Search:
        return jax.lax.while_loop(
            lambda carry: searching(carry[0]).any() & (carry[1] < shots),
            improve,
            (state, jnp.int32(0)),
        )[0]

    opening = _Search(fresh, _Nearest(start, zero + jnp.inf, none), none, none, none > 0, barred)
    if guess is not None:
        starts = none - GUESSES * (guess != start).any(0)
        opening = opening._replace(now=fresh._replace(best=guess), starts=starts)
    if judge is None:
        return descend(opening, MAX_SHOTS + SHOTS_PER_START + 1)

    def descend_and_judge(old: _Search) -> _Search:
        new = descend(old, SHOTS_PER_VERDICT)
        verdict = judge.verdict(arguments, new.now.jacobian, new.now.notes)
        rank = jnp.where(verdict == Status.CAUSTIC, FOLDED, STRAYED) + zero
        refused = start_again(new._replace(now=new.now._replace(miss=rank, obstacle=verdict)))
        new = choose(new.now.arrived & (verdict != 0), refused, new)
        return (
            jax.lax.cond(new.waiting.any(), with_proposals, lambda same: same, new)
            if proposals
            else new
        )

    def with_proposals(old: _Search) -> _Search:
        assert judge and judge.propose
        best, obstacle = judge.propose(arguments, old.now.best)
        met = (obstacle != 0) & (old.nearest.miss > PROPOSED)
        nearest = choose(
            met, old.nearest._replace(miss=zero + PROPOSED, obstacle=obstacle), old.nearest
        )
        new = old._replace(now=old.now._replace(best=best), nearest=nearest, waiting=none > 0)
        return choose(old.waiting, new, old)

    return jax.lax.while_loop(lambda state: searching(state).any(), descend_and_judge, opening)
