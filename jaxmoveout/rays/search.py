"""The search for rays. It needs no guess from the user, and takes no derivatives.

Each ray goes through these phases, and all rays in a phase are worked on together:

    SHOOTING    Damped Newton steps aim rough shots, until one comes near or they stall.
    NEAR        Newton's method on the whole ray makes it exact, and it is checked.
    ENDED       The layers that it crosses are reviewed. It is done, goes on, or gets a new start.
    WAITING     Its new start is to be improved by bending.

A ray that is given from an earlier search begins as NEAR, and so stays on its branch.

A shot is a trial ray, traced up from depth for some values of the unknowns, such as the reflection
point. A start is the values from which shooting sets out. A leg is the part of a ray within one
layer, and its presence is 1, or 0 where the layer has pinched out. The ``geometry`` holds what the
rays cross and where they must end.
"""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.loops import when, while_loop
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar
from jaxmoveout.rays.aiming import MAX_TRIALS, STARTS, DampedNewton, NearestFailure, scattered_start
from jaxmoveout.rays.equations import differentiable, refine, traveltime
from jaxmoveout.rays.pinch_outs import (
    MOST_CHANGES,
    Presence,
    presence_of,
    present_under,
    revised_presence,
    thicknesses,
    through_edge,
    visible,
)
from jaxmoveout.rays.ray import Ray, RayGeometry, Starts, packed, slack, unpacked
from jaxmoveout.rays.shooting import shoot

NEAR_ENOUGH = 1e-3  # a shot's miss, as a fraction of the reflector's depth
SHOTS_PER_ROUND = 25  # after so many shots, the rays that have come near are refined
# The starts are numbered: an earlier ray, the guess, a step back from it, then the scattered ones.
EARLIER, GUESS = -3, -2
# A guess with no ray has most often gone past a critical angle. The next start lies this fraction
# of the way from the centre to the guess.
BACKOFF = 0.8
BENT_STARTS = 8  # how many of the scattered starts are improved by bending
# Once an exact ray has been rejected, a search ends after both so many starts and so many shots.
STARTS_WITH_CAUSE, SHOTS_WITH_CAUSE = 3, 100
# In place of a squared miss, these rank a rejected ray ahead of any stall. A folded ray does exist.
FOLDED, LEFT_LAYER = -2.0, -1.0


class Phase(IntEnum):
    """Where a ray is in the search. The module's docstring describes each phase."""

    SHOOTING = 0
    NEAR = 1
    ENDED = 2
    WAITING = 3
    FOUND = 4
    FAILED = 5


class TracedRays(NamedTuple):
    """Rays with their derivatives. They are finite whatever their status."""

    geometry: RayGeometry
    ray: Ray
    presence: Array
    time: Scalar
    status: Array

    def packed(self) -> Array:
        """The rays as one array (legs + 2, `PACKED`, branches, rays), for a warm start."""
        found = self.geometry.per_branch(self.status == 0)
        rays = packed(self.ray, self.presence, 1.0 * found)
        return self.geometry.by_branch(rays)

    def drawn(self) -> Array:
        """Points (legs, pieces + 1, 3, rays) along each leg from the top down, in km."""
        points, slowness, spans = self.ray
        per_leg = points[1:], points[:-1], slowness[1:-1], spans
        return self.geometry.each_leg(lambda rock, *leg: rock.points(*leg), *per_leg)[:, ::-1]


class _Progress(NamedTuple):
    """How far the search for each ray has come. Every array has the rays last."""

    phase: AnyArray
    newton: DampedNewton
    exact: AnyArray  # whether Newton's method ended with an exact ray
    nearest: NearestFailure
    start: AnyArray  # the number of the present start
    shots: AnyArray  # so far, from all starts together
    changes: AnyArray  # of its presences, since the start


class _Search(NamedTuple):
    """The state of a search: its progress, the best rays so far, and the layers that they cross."""

    progress: _Progress
    ray: Ray
    presence: Presence

    def any(self, *phases: Phase) -> Array:
        """Whether any ray is in one of these phases."""
        return jnp.stack([self.progress.phase == phase for phase in phases]).any()


def find(geometry: RayGeometry) -> TracedRays:
    """Search for the rays of a geometry, and give them their time and their derivatives.

    The search starts from the `Legs.earlier` rays where those were found.
    """
    earlier = geometry.legs.earlier
    geometry = replace(geometry, legs=geometry.legs._replace(earlier=None))
    frozen, earlier = jax.lax.stop_gradient((geometry, earlier))
    frozen = replace(frozen, legs=frozen.legs.without_probes())
    ray, presence, status = _search(frozen, earlier)
    ray = differentiable(geometry, ray, presence)
    return TracedRays(geometry, ray, presence, traveltime(geometry, ray, presence), status)


def _search(geometry: RayGeometry, earlier: AnyArray | None) -> tuple[Ray, Array, Array]:
    """Take all rays through the phases until each is found or has failed.

    It returns the rays, the presence of each leg and a status, with no derivatives. A failed ray
    has no length, and the status of the attempt that came nearest. ``earlier`` holds any packed
    rays to start from.
    """
    starts, end_status = geometry.starts(), geometry.end_status()
    tolerance = (NEAR_ENOUGH * starts.spread[0]) ** 2

    def review_and_shoot(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        """Review the rays that have ended, then shoot until another ends or the round is over."""
        state = when(carry[0].any(Phase.ENDED), partial(_review, geometry, starts), carry[0])
        present = state.presence.value > 0
        hide = partial(visible, presence=1.0 * present)
        surfaces = when((geometry.crossed() & ~present).any(), hide, geometry.legs.surfaces)

        def shot(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
            """Take one trial shot for each ray that is still being aimed."""
            (old, ray, presence), count = carry
            new, jacobian, status = shoot(geometry, surfaces, present, old.newton.trial)
            error = geometry.miss(new.points[0, :2] - geometry.top)
            newton, better = old.newton.advanced(error, jacobian, status, geometry.can_graze)
            phase = jnp.where(newton.stalled, Phase.ENDED, old.phase)
            phase = jnp.where(newton.miss < tolerance, Phase.NEAR, phase)
            progress = old._replace(phase=phase, newton=newton, shots=old.shots + 1)
            shooting = old.phase == Phase.SHOOTING
            ray = choose(
                geometry.per_branch(shooting & (better | jnp.isinf(newton.miss))), new, ray
            )
            return _Search(choose(shooting, progress, old), ray, presence), count + 1

        def shooting(carry: tuple[_Search, Array]) -> Array:
            state, count = carry
            return state.any(Phase.SHOOTING) & ~state.any(Phase.ENDED) & (count < SHOTS_PER_ROUND)

        return while_loop(shooting, shot, (state, carry[1]))

    def one_round(state: _Search) -> _Search:
        """Refine the rays that are near, review and shoot the others, and bend those that wait."""
        state = when(
            state.any(Phase.NEAR), partial(_refine_and_check, geometry, starts.spread[0]), state
        )
        state, _ = while_loop(
            lambda carry: (
                carry[0].any(Phase.ENDED)
                | (carry[0].any(Phase.SHOOTING) & (carry[1] < SHOTS_PER_ROUND))
            ),
            review_and_shoot,
            (state, jnp.int32(0)),
        )
        if not geometry.can_graze:
            return state
        return when(state.any(Phase.WAITING), partial(_bend_starts, geometry), state)

    initial = _initial_state(geometry, starts, end_status, earlier)
    last = while_loop(lambda state: jnp.any(state.progress.phase < Phase.FOUND), one_round, initial)
    found = last.progress.phase == Phase.FOUND
    status = jnp.where(found, 0, first_failure(end_status, last.progress.nearest.cause))
    missing = _no_ray(geometry), 0 * last.presence.value
    return *choose(geometry.per_branch(found), (last.ray, last.presence.value), missing), status


def _no_ray(geometry: RayGeometry) -> Ray:
    """A finite stand-in for a missing ray. It has no length, and lies at its given end."""
    legs, rays = geometry.mode.shape
    top = jnp.concatenate([geometry.top, jnp.zeros((1, rays))])
    upwards = jnp.zeros((legs + 2, 3, rays)).at[:, 2].set(-1)
    return Ray(jnp.broadcast_to(top, (legs + 1, 3, rays)), upwards, jnp.zeros((legs, rays)))


def _initial_state(
    geometry: RayGeometry, starts: Starts, end_status: Array, earlier: AnyArray | None
) -> _Search:
    """The first state of a search. An ``earlier`` ray that was found goes straight to refining.

    A new ray is first taken to cross every layer. One whose ``end_status`` is not zero has failed
    already, since its ends rule it out.
    """
    ray = _no_ray(geometry)
    presence = 1.0 * geometry.crossed()
    first = starts.guess
    start = _first_start(starts)
    phase = jnp.full(end_status.shape, Phase.SHOOTING, jnp.int32)
    if earlier is not None:
        old, old_presence, found = unpacked(earlier.reshape(*earlier.shape[:2], -1))
        # Newton's method cannot add a leg or remove one, so the ray must start in the same leg.
        found &= _deepest_leg(old_presence) == _deepest_leg(presence)
        old_presence = jnp.where(geometry.optional(), old_presence, presence)
        ray, presence = choose(found, (old, old_presence), (ray, presence))
        is_warm = geometry.by_branch(found).all(0)
        first = choose(is_warm, geometry.unknowns(ray), first)
        start, phase = jnp.where(is_warm, EARLIER, start), jnp.where(is_warm, Phase.NEAR, phase)
    newton = DampedNewton.starting_at(first)
    progress = _Progress(
        phase=jnp.where(end_status == 0, phase, Phase.FAILED).astype(jnp.int32),
        newton=newton,
        exact=jnp.zeros_like(start, bool),
        nearest=NearestFailure(newton.miss, newton.obstacle),
        start=start,
        shots=jnp.zeros_like(start),
        changes=jnp.zeros_like(start),
    )
    return _Search(progress, ray, presence_of(presence))


def _deepest_leg(presence: Array) -> Array:
    """The leg that each ray starts in, counted from 1. That one is never absent."""
    return ((presence > 0) * jnp.arange(1, len(presence) + 1)[:, None]).max(0)


def _first_start(starts: Starts) -> Array:
    """The number of each ray's first start: `GUESS` if it has a guess of its own, or else 0, which
    is the centre of the scattered starts.
    """
    return jnp.where((starts.guess != starts.centre).any(0), GUESS, 0).astype(jnp.int32)


def _refine_and_check(geometry: RayGeometry, size: Scalar, state: _Search) -> _Search:
    """Make the rays that are NEAR exact by Newton's method, check them, and mark them as ENDED.

    ``size`` is the scale of the first unknown, against which a miss is measured.

    The check fails a ray that leaves a layer or has met a caustic, and records that as its
    obstacle.
    """
    old, presence = state.progress, state.presence.value
    near = old.phase == Phase.NEAR
    # Straight legs are shot exactly, so a shot that missed by rounding alone needs no refining.
    rough = (old.newton.miss > newton_tolerance() ** 3 * size**2) | geometry.rock.bends
    rough |= geometry.by_branch(through_edge(presence)).any((0, 1))
    ray, jacobian, failure = refine(
        geometry, state.ray, presence, old.newton.jacobian, near & rough
    )
    exact = failure == 0
    obstacle = first_failure(failure, geometry.arrival_status(ray, presence > 0, jacobian))
    rank = jnp.where(obstacle == Status.CAUSTIC, FOLDED, LEFT_LAYER)
    best = choose(exact, geometry.unknowns(ray), old.newton.best)
    newton = old.newton._replace(
        best=best, miss=jnp.where(exact, rank, old.newton.miss), obstacle=obstacle
    )
    new = old._replace(phase=0 * old.phase + Phase.ENDED, newton=newton, exact=exact)
    ray = choose(geometry.per_branch(near & exact), ray, state.ray)
    return state._replace(progress=choose(near, new, old), ray=ray)


def _review(geometry: RayGeometry, starts: Starts, state: _Search) -> _Search:
    """Decide what becomes of each ray that has ENDED.

    It is found if it is exact, passed its checks, and crosses just the layers that are present
    along it. If those layers differ it goes on with new presences. Otherwise it gets a new start,
    or fails.
    """
    old, ray, presence = state
    ended = old.phase == Phase.ENDED
    newton = old.newton
    thickness = thicknesses(geometry.legs, ray.points[1:, :2])
    # Only exact rays tell how the thickness changes with the presence.
    presence = choose(geometry.per_branch(old.exact), presence, presence_of(presence.value))
    changed, agrees = revised_presence(presence, thickness, geometry.optional(), geometry.branches)
    changed = choose(geometry.per_branch(old.exact), changed, presence_of(changed.value))
    same_legs = geometry.by_branch((changed.value > 0) == (presence.value > 0)).all((0, 1))
    goes_on = (~agrees & (old.changes < MOST_CHANGES)) | (~old.exact & (newton.trials == 0))
    continued = old._replace(
        phase=jnp.where(old.exact & same_legs, Phase.NEAR, Phase.SHOOTING).astype(jnp.int32),
        newton=DampedNewton.starting_at(newton.best),
        exact=jnp.zeros_like(old.exact),
        changes=old.changes + 1,
    )
    # Shots that stall with a leg of negative length were aimed at a hidden part of the reflector.
    backwards = geometry.by_branch(ray.spans < -slack()).any((0, 1)) & ~old.exact
    obstacle = first_failure(
        flag(old.exact & ~agrees, Status.SHADOW),
        flag(backwards, Status.CROSSED_INTERFACES),
        newton.obstacle,
    )
    new = _restarted(geometry, starts, old._replace(newton=newton._replace(obstacle=obstacle)))
    new = new._replace(phase=jnp.where(old.exact & (obstacle == 0), Phase.FOUND, new.phase))
    # A layer may block the search where the ray would miss it. So every other start leaves out the
    # layers that are absent under the ray's ends.
    left_out = geometry.optional() & ~present_under(geometry.legs, geometry.top)
    fresh = presence_of(
        geometry.crossed() & ~(left_out & geometry.per_branch(new.start % 2 == 1)[None])
    )
    presence = choose(geometry.per_branch(ended & goes_on), changed, state.presence)
    presence = choose(
        geometry.per_branch(ended & ~goes_on & (new.phase != Phase.FOUND)), fresh, presence
    )
    return _Search(choose(ended, choose(goes_on, continued, new), old), ray, presence)


def _restarted(geometry: RayGeometry, starts: Starts, old: _Progress) -> _Progress:
    """The progress of rays that take their next start, or fail if none is worth trying.

    The nearest failure so far is recorded. The starts are the guess, a point between it and the
    centre, and then points scattered about the centre. Where rays can graze an interface, the first
    few of those wait to be improved by bending.

    A ray fails when its starts or shots run out, which is sooner once an exact ray has been
    rejected. It fails at once in rock that cannot carry its wave, and at a caustic unless its
    geometry asks for the search to go on past those.
    """
    nearest = old.nearest.updated(old.newton, old.start)
    obstacle = old.newton.obstacle
    # What became of an earlier ray says nothing of a new search.
    nearest = choose(old.start == EARLIER, old.nearest, nearest)
    start = jnp.where(old.start == EARLIER, _first_start(starts), old.start + 1)
    share = jnp.where(start == GUESS, 1, BACKOFF)[None]
    guess = starts.centre + share * (starts.guess - starts.centre)
    unknowns = choose(start < 0, guess, scattered_start(starts.centre, starts.spread, start))
    failed = (start >= STARTS) | (old.shots >= MAX_TRIALS) | (obstacle == Status.UNPHYSICAL_MODEL)
    failed |= obstacle == Status.SHEAR_IN_FLUID
    failed |= (start > STARTS_WITH_CAUSE) & (old.shots >= SHOTS_WITH_CAUSE) & (nearest.miss < 0)
    failed |= (nearest.miss == FOLDED) & (not geometry.avoids_caustics)
    waiting = (start > 0) & (start <= BENT_STARTS) & geometry.can_graze
    phase = jnp.where(failed, Phase.FAILED, jnp.where(waiting, Phase.WAITING, Phase.SHOOTING))
    return _Progress(
        phase=phase.astype(jnp.int32),
        newton=DampedNewton.starting_at(unknowns),
        exact=jnp.zeros_like(old.exact),
        nearest=nearest,
        start=start,
        shots=old.shots,
        changes=jnp.zeros_like(old.changes),
    )


def _bend_starts(geometry: RayGeometry, state: _Search) -> _Search:
    """Improve the starts of the WAITING rays by ray bending, and return them to shooting."""
    old = state.progress
    surfaces = visible(geometry.legs.surfaces, state.presence.value)
    best = geometry.bent_start(geometry.legs._replace(surfaces=surfaces), old.newton.best)
    new = old._replace(phase=0 * old.phase + Phase.SHOOTING, newton=old.newton._replace(best=best))
    return state._replace(progress=choose(old.phase == Phase.WAITING, new, old))
