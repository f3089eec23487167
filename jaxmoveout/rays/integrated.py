"""Rays through fields and folds, by Runge-Kutta steps. Their span is their time.

A field is a smooth change of a rock parameter within a layer, and in a fold the rock's axes follow
a curved interface. A leg is the part of a ray within one layer, and its span measures its length.
With f the factor on all velocities, and g the square root of the local rock's Christoffel
eigenvalue, h(x, p) = f·g is 1 on a ray, and

    dx/dτ = ∂h/∂p,    dp/dτ = −∂h/∂x

The direction of a ray then does not depend on the length of p, so the errors in that length do no
harm. Steps have a fixed length but for the last, so a leg is a continuous function of its span.

A ``choice`` names the sheet of the slowness surface that a leg keeps to. Probes are zeros that are
added to the fields at each Runge-Kutta stage, so that a derivative with respect to a probe is that
with respect to the field at that point.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.steps import MAX_STEP_DOUBLINGS, step_factor
from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.earth.varying import VELOCITY_FACTOR, Probes, VaryingMedia
from jaxmoveout.media.christoffel import (
    SheetChoice,
    axial_speed,
    choice_of,
    phase_speed,
    plane_wave,
)
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.implicit import Push, newton_tolerance, with_tangent
from jaxmoveout.numerics.loops import fori_loop, largest, scan, scan_legs, while_loop
from jaxmoveout.numerics.pytree import choose, part, pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    dot,
    identity,
    matvec,
    reciprocal,
    safe_sqrt,
)
from jaxmoveout.rays.leg import Accuracy, Crossing, Leg, Rates


class RungeKutta(NamedTuple):
    """An explicit Runge-Kutta method in which each stage follows from the one before."""

    fractions: np.ndarray  # of the step, at which each stage lies
    weights: np.ndarray


RK4 = RungeKutta(np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6)
# Of second order, with one stage: the rates of the step before lead to the middle of this one.
MIDPOINT = RungeKutta(np.array([0.5]), np.array([1.0]))
LAST_STRAIGHT_STEP = 0.1  # of a step: a shot covers so little along a straight line
MAX_STEPS = 4000  # Runge-Kutta steps in a leg
LONGEST_TIME = 30.0  # s along a leg, before it counts as missing its interface
LEAST_VELOCITY_FACTOR = 1e-2  # of the written velocity: beyond this the ray is running into zero
MAX_DRIFT = 1e-2  # of h from 1, beyond which the steps have failed


class _State(NamedTuple):
    """A ray partway through its Runge-Kutta steps."""

    y: Vector  # x and then p, (6, rays)
    propagator: Matrix | None  # ∂y/∂y at the start, if it is wanted
    rate: Vector  # dy/dτ at the last stage
    status: Array
    change: Matrix | None = None  # d(propagator)/dτ at the last stage

    def with_propagator(self) -> "_State":
        """This state with the identity for its propagator, as at the start of a leg."""
        zero = jnp.zeros((len(self.y), *self.y.shape))
        return self._replace(propagator=identity(len(self.y)) + zero, change=zero)


@pytree
class Integrated(Crossing):
    """The crossing of a layer with fields or a fold, by numerical ray tracing."""

    media: VaryingMedia
    controls: AnyArray | None = None
    bends: ClassVar[bool] = True
    pieces: ClassVar[int] = 8
    spreads: ClassVar[int] = 6
    costly: ClassVar[bool] = True

    def reading(self, controls: AnyArray | None) -> "Integrated":
        """This crossing, with the table of spline control values from which its fields are read."""
        return replace(self, controls=controls)

    def scaling(self, point: Vector) -> tuple[Scalar, Vector]:
        """The factor f on all velocities at points (3, rays), and its gradient in 1/km."""
        return self._series(point, 1, self._probes_at_start)[VELOCITY_FACTOR][:2]

    def local(self, point: Vector) -> Media:
        """The medium at points (3, rays), with its fields and fold applied but not the factor f."""
        series = self._series(point, 0, self._probes_at_start)
        return self.media.local({name: taylor.value for name, taylor in series.items()}, self.mode)

    def leg(self, start: Vector, slowness: Vector, span: Scalar, accuracy: Accuracy) -> Leg:
        """The leg that leaves ``start`` (km) with a ``slowness`` (s/km) and lasts ``span`` (s).

        The ray is integrated together with its propagator, which is the derivative of (x, p) at the
        end with respect to (x, p) at the start. Unless the ``accuracy`` is `EXACT`, the propagator
        is rough and the leg cannot be differentiated in reverse mode.

        The status shows unphysical rock, zero velocity, a shear singularity at either end, or steps
        so poor that h drifts.
        """
        choice, first = self._begin(start, slowness)
        first = first.with_propagator()
        if accuracy is Accuracy.EXACT:
            last = self._differentiable_steps(choice, first, span)[0]
        else:
            count, size = _steps(span, self._step_time(start), MAX_STEPS)
            last = fori_loop(
                count, lambda k, state: self._rough_step(choice, state, size(k)), first
            )
        ends = jnp.stack([first.y, last.y])
        end_probes = part(self._probes, (slice(None, None, self._max_steps), 0))
        h, rates, failures = jax.vmap(partial(self._at_an_end, choice))(ends, end_probes)
        drifts = flag(~(jnp.abs(h[1] - h[0]) < MAX_DRIFT), Status.NOT_CONVERGED)
        status = first_failure(last.status, *failures, drifts)
        return _leg(
            first._replace(rate=rates[0]),
            last._replace(rate=rates[1], status=status),
            span,
            h[0] - 1,
        )

    def reach(
        self,
        start: Vector,
        slowness: Vector,
        surface: Surfaces,
        accuracy: Accuracy,
        duration: Scalar | None = None,
    ) -> tuple[Scalar, Leg]:
        """The time (s) and the leg of a ray, integrated until it rises through a ``surface``.

        The ray leaves ``start`` (km) with a ``slowness`` (s/km). Where ``duration`` is a number and
        not NaN, the leg ends after that time (s) instead. An ``accuracy`` of `SHOT` takes midpoint
        steps, and any other takes steps of fourth order. The last short step is straight.

        The leg's status shows a ray that turns back or never arrives. The results have no
        derivatives.
        """
        choice, first = self._begin(start, slowness)
        _, rate, status = self._at_an_end(choice, first.y, None)
        first = first._replace(rate=rate, status=status).with_propagator()
        longest = self._step_time(start)
        rough = accuracy is Accuracy.SHOT
        tolerance = longest * (LAST_STRAIGHT_STEP if rough else newton_tolerance() ** 0.7)
        timed = jnp.zeros(len(longest), bool) if duration is None else ~jnp.isnan(duration)

        def with_next_step(
            state: _State, time: Scalar, approached: Array, limit: Scalar
        ) -> _StepSearch:
            """The state of the search, with a next step that runs to the surface's tangent plane,
            or is as long as allowed if the ray draws away from that plane.

            ``time`` is that travelled so far, and ``limit`` the longest step, in s. A ray that has
            ``approached`` the surface and now heads down and away from it has turned.
            """
            point, velocity = state.y[:3], state.rate[:3]
            patch = surface.at(point[:2])
            height, approach = point[2] - patch.depth, dot(patch.normal, velocity)
            step = jnp.where(approach > 0, height * reciprocal(approach), jnp.sign(height) * limit)
            step = step if duration is None else jnp.where(timed, duration - time, step)
            arrived = (jnp.abs(step) < tolerance) & ((approach > 0) | timed)
            turned = approached & ~(approach > 0) & (velocity[2] > 0) & ~timed
            status = first_failure(
                state.status,
                flag(turned, Status.TURNED),
                flag(jnp.abs(time) > LONGEST_TIME, Status.SHADOW),
            )
            step = jnp.clip(step, -limit, limit)
            done = arrived | (status != 0)
            return _StepSearch(
                state._replace(status=status), time, step, approached | (approach > 0), done
            )

        def advance(carry: tuple[_StepSearch, Array]) -> tuple[_StepSearch, Array]:
            old, count = carry
            size = jnp.where(old.done, 0, old.step)
            state = self._step(choice, old.state, size, MIDPOINT if rough else RK4)[0]
            # A grazing shot must not hold up the others, so its steps grow beyond any field.
            beyond = jnp.maximum(count - self._max_steps, 0) * rough
            new = with_next_step(state, old.time + size, old.approached, longest * 2.0**beyond)
            # A ray that is done takes steps of zero, which is cheaper than choosing all its state.
            rate, status, *search = choose(
                old.done,
                (old.state.rate, old.state.status, *old[2:]),
                (state.rate, new.state.status, *new[2:]),
            )
            state = state._replace(rate=rate, status=status)
            return _StepSearch._make((state, new.time, *search)), count + 1

        last, _ = while_loop(
            lambda carry: ~carry[0].done.all() & (carry[1] < MAX_STEPS),
            advance,
            (with_next_step(first, 0 * longest, timed, longest), jnp.int32(0)),
        )
        state, span = last.state, last.time + last.step
        status = first_failure(state.status, flag(~last.done, Status.SHADOW))
        state = state._replace(y=state.y + last.step[None] * state.rate, status=status)
        return span, _leg(first, state, span, 0 * span)

    def converged_step(self) -> Scalar:
        """The relative step below which Newton's method on a whole ray has converged.

        A step s leaves an error of about s² in the time, here a hundredth of the model's tolerance.
        """
        return jnp.maximum(
            0.1 * jnp.sqrt(self.media.packed.tolerance), Crossing.converged_step(self)
        )

    def span_change(self, leg: Leg, slowness: Vector, start: Vector, end: Vector) -> Scalar:
        """The change of a leg's time (s), which is its span, when its ends move by these vectors.

        By Fermat's principle δt = (P·δx_end − p·δx_start)/h, for the slowness p at the start and P
        at the end.
        """
        return (dot(leg.turned(slowness), end) - dot(slowness, start)) * reciprocal(1 + leg.eikonal)

    def time(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Scalar:
        """The leg's time (s), which is its span, with derivatives from Fermat's principle:

            δt = P·δx_end − p·δx_start − ∫ δh dτ

        Here p and P are the slownesses at the start and the end. The ray itself is held fixed.
        """

        def tangent(held: tuple, given: tuple, push: Push) -> Scalar:
            """The change δt of the time, for a change of the rock and of the leg's two ends."""
            (span, slowness), (rock, start, _) = held, given
            choice, first = rock._begin(start, slowness)
            last, stages, sizes, count = rock._differentiable_steps(choice, first, span)

            def action(given: tuple) -> tuple[Scalar, None]:
                rock, start, end = given
                along = rock._integral(choice, stages, sizes, count)
                return dot(last.y[3:], end) - dot(slowness, start) - along, None

            return push(action)[0]

        return with_tangent(tangent, span, (self, start, end), slowness)

    def points(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Array:
        """Points (pieces + 1, 3, rays) along a leg, in km. They come from rough midpoint steps,
        whose error at the end is then spread along the leg.
        """
        choice, first = self._begin(start, slowness)

        def piece(state: _State, _: Array) -> tuple[_State, Vector]:
            state = self._step(choice, state, span / self.pieces, MIDPOINT)[0]
            return state, state.y[:3]

        places = np.arange(1, self.pieces + 1) / self.pieces
        first = first._replace(rate=self._rates(choice, first.y, None, None)[0])
        points = scan(piece, first, jnp.asarray(places))[1]
        return jnp.concatenate(
            [start[None], points + places[:, None, None] * (end - points[-1])[None]]
        )

    def stages(self, start: Vector, slowness: Vector, span: Scalar) -> Array:
        """The points (steps, stages, 3, rays) of a leg's Runge-Kutta stages, in km.

        The first is the leg's start, and the last step's are all at its end.
        """
        last, stages, _, _ = self._differentiable_steps(*self._begin(start, slowness), span)
        return jnp.concatenate([stages, jnp.broadcast_to(last.y, stages[:1].shape)])[:, :, :3]

    @property
    def _max_steps(self) -> int:
        """The most steps that a leg with derivatives takes. One more row of probes serves its
        end.
        """
        return self.media.packed.most_steps - 1

    @property
    def _probes(self) -> Probes | None:
        """The probes (steps, stages, k, rays) of each field and fold, or None if there are none."""
        return part(self.media.packed.probes, 0)

    @property
    def _probes_at_start(self) -> Probes | None:
        """The probes at a leg's start. They serve `enter`, which alone takes derivatives of the
        rock at a single point.
        """
        return part(self._probes, (0, 0))

    def _series(self, point: Vector, order: int, probes: Probes | None = None) -> dict:
        """The Taylor series, up to ``order``, of each quantity that varies, about a point."""
        assert self.controls is not None
        return self.media.series(self.controls, point, order, probes)

    def _begin(self, start: Vector, slowness: Vector) -> tuple[SheetChoice, _State]:
        """The choice of slowness sheet and the first state of a leg.

        A leg keeps to the sheet that holds its mode at its start.
        """
        rock, point, p = jax.lax.stop_gradient((self, start, slowness))
        media, y = rock.local(point), jnp.concatenate([start, slowness])
        choice = choice_of(media, self.mode, matvec(media.axes, p))[0]
        return choice, _State(y, None, jnp.zeros_like(y), jnp.zeros(y.shape[1], jnp.int32))

    def _step_time(self, start: Vector) -> Scalar:
        """The time (s) of a full Runge-Kutta step, for a leg that starts at this point.

        It is the step's length divided by the velocity along x3. The length is what the fields
        allow, but at most a fraction of the distance over which the gradient doubles the velocity.
        """
        packed, gradient = self.media.packed, self.media.gradient
        assert gradient is not None
        factor = jnp.maximum(gradient.factor(start), 0.5)
        doubling = factor * jax.lax.rsqrt(dot(gradient.k, gradient.k) + 1e-12)
        length = jnp.minimum(
            packed.step, MAX_STEP_DOUBLINGS * step_factor(packed.tolerance) * doubling
        )
        return jax.lax.stop_gradient(
            length * reciprocal(factor * axial_speed(self.media, self.mode))
        )

    def _hamiltonian(self, choice: SheetChoice, values: dict, p: Vector) -> tuple[Scalar, Array]:
        """The Hamiltonian h = f·g for the slowness p, and a status. The ``values`` are those of f,
        of each field and of a fold's slopes at the point, by name. The status shows rock that is
        unphysical or has nearly zero velocity.
        """
        media, factor = self.media.local(values, self.mode), values[VELOCITY_FACTOR]
        if media.isotropic:
            g = axial_speed(media, self.mode) * safe_sqrt(dot(p, p))
        else:
            g = phase_speed(choice.sheet(media), matvec(media.axes, p))
        return factor * g, first_failure(
            media.status, flag(~(factor > LEAST_VELOCITY_FACTOR), Status.ZERO_VELOCITY)
        )

    def _rates(
        self, choice: SheetChoice, y: Vector, probes: Probes | None, changes: Matrix | None
    ) -> tuple[Vector, Matrix | None, tuple[Scalar, Array]]:
        """The ray equations dy/dτ = (∂h/∂p, −∂h/∂x) at y = (x, p), which is (6, rays).

        The second result is their linear change for any ``changes`` (6, n, rays) of y, as dynamic
        ray tracing needs. The third is h with its status.
        """
        point, slowness = jnp.split(y, 2)
        series = self._series(point, 1 if changes is None else 2, probes)

        def rates(values: dict, gradients: dict, p: Vector) -> tuple[Vector, tuple]:
            h, pullback, status = jax.vjp(
                lambda *both: self._hamiltonian(choice, *both), values, p, has_aux=True
            )
            by_value, velocity = pullback(jnp.ones_like(h))
            turn = sum(by_value[name][None] * gradients[name] for name in values)
            return jnp.concatenate([velocity, -turn]), (h, status)

        here: tuple = (
            *({name: taylor[k] for name, taylor in series.items()} for k in (0, 1)),
            slowness,
        )
        if changes is None:
            rate, h_and_status = rates(*here)
            return rate, None, h_and_status

        def changed(change: Vector) -> PyTree:
            shift, turn = jnp.split(change, 2)
            values = {name: dot(taylor.gradient, shift) for name, taylor in series.items()}
            gradients = {name: matvec(taylor.hessian, shift) for name, taylor in series.items()}
            return jax.jvp(rates, here, (values, gradients, turn), has_aux=True)

        return jax.vmap(changed, 1, (None, 1, None))(changes)

    def _at_an_end(
        self, choice: SheetChoice, y: Vector, probes: Probes | None
    ) -> tuple[Scalar, Vector, Array]:
        """The Hamiltonian h, the rates dy/dτ and a status, at an end of a leg.

        The status also shows a shear singularity, or a mode that has moved to another sheet.
        """
        rate, _, (h, status) = self._rates(choice, y, probes, None)
        if self.media.isotropic:
            return h, rate, status
        rock, y = jax.lax.stop_gradient((self, y))
        media = rock.local(y[:3])
        p = matvec(media.axes, y[3:])
        local_choice, swaps_mode = choice_of(media, self.mode, p)
        singular = plane_wave(choice.sheet(media), p)[2] | swaps_mode | choice.differs(local_choice)
        return h, rate, first_failure(status, flag(singular, Status.SHEAR_SINGULARITY))

    def _step(
        self,
        choice: SheetChoice,
        state: _State,
        size: Scalar,
        method: RungeKutta = RK4,
        probes: Probes | None = None,
    ) -> tuple[_State, Array]:
        """The state after one Runge-Kutta step of ``size`` (s), and y at each of its stages.

        y (6, rays) holds the position x and the slowness p. If the state has a propagator, the
        derivative of y with respect to its value at the start of the leg, that is integrated too.
        Each stage is reached with the rates of the stage before, and the first stage with the rates
        that ``state`` holds.
        """
        now = state.y, state.propagator

        def moved(base: PyTree, rates: PyTree, time: Scalar) -> PyTree:
            return jax.tree.map(lambda a, b: a + jnp.broadcast_to(time, b.shape) * b, base, rates)

        def stage(carry: tuple, inputs: tuple) -> tuple[tuple, Vector]:
            (last, total, status), (fraction, weight, probes) = carry, inputs
            y, propagator = moved(now, last, fraction * size)
            rate, change, (_, failure) = self._rates(choice, y, probes, propagator)
            return (
                (rate, change),
                moved(total, (rate, change), weight * size),
                first_failure(status, failure),
            ), y

        first = (state.rate, state.change), now, state.status
        ((rate, change), after, status), stages = scan(
            stage, first, (*map(jnp.asarray, method), probes)
        )
        return _State(after[0], after[1], rate, status, change), jnp.asarray(stages)

    def _rough_step(self, choice: SheetChoice, state: _State, size: Scalar) -> _State:
        """The state after a step that is of fourth order for the ray, but of second order for its
        propagator, which only guides Newton's method.
        """
        new = self._step(choice, state._replace(propagator=None, change=None), size)[0]
        chord = (new.y - state.y) * reciprocal(size)[None]
        rough = self._step(choice, state._replace(rate=chord), size, MIDPOINT)[0]
        return new._replace(propagator=rough.propagator, change=rough.change)

    def _differentiable_steps(
        self, choice: SheetChoice, first: _State, span: Scalar
    ) -> tuple[_State, Array, Array, Array]:
        """A leg integrated so that it can be differentiated. This gives its last state, y at all
        stages, each step's size (s), and the most steps that any ray takes.

        Reverse mode needs a fixed number of steps, so a leg that is too long takes longer ones.
        """
        max_steps = self._max_steps
        count, size = _steps(span, self._step_time(first.y[:3]), max_steps)
        sizes = jax.vmap(size)(jnp.arange(max_steps))
        no_stages = jnp.zeros((len(RK4.fractions), *first.y.shape))

        def step(state: _State, inputs: tuple) -> tuple[_State, Array]:
            return self._step(choice, state, inputs[0], RK4, inputs[1])

        last, stages = scan_legs(
            step,
            lambda *_: no_stages,
            first,
            (sizes, part(self._probes, slice(-1))),
            count,
            upwards=False,
        )
        return last, stages, jnp.asarray(sizes), count

    def _integral(self, choice: SheetChoice, stages: Array, sizes: Array, count: Array) -> Scalar:
        """The integral ∫ h dτ (s) along a ray that is held fixed at these ``stages``, which are y
        at each stage of each step. The steps have these ``sizes`` (s), and only the first ``count``
        are summed.
        """

        def h(y: Vector, probes: Probes | None) -> Scalar:
            values = {name: taylor.value for name, taylor in self._series(y[:3], 0, probes).items()}
            return self._hamiltonian(choice, values, y[3:])[0]

        def add(total: Array, step: tuple) -> tuple[Array, None]:
            return total + step[0] * dot(RK4.weights[:, None], jax.vmap(h)(*step[1:])), None

        return scan_legs(
            add,
            lambda *_: None,
            0 * sizes[0],
            (sizes, stages, part(self._probes, slice(-1))),
            count,
            upwards=False,
        )[0]


class _StepSearch(NamedTuple):
    """The state of the search for the time at which a ray meets a surface."""

    state: _State
    time: Scalar
    step: Scalar
    approached: Array  # whether the ray has yet run towards the surface
    done: Array


def _steps(span: Scalar, longest: Scalar, most: int) -> tuple[Array, Callable[[Array], Scalar]]:
    """How many steps the longest ray takes, and a function for the size (s) of each ray's k-th.

    Steps last ``longest``, or longer if ``most`` of them would not cover the span. The last takes
    what is left.
    """
    length = jax.lax.stop_gradient(jnp.abs(jnp.nan_to_num(span)))
    longest = jnp.maximum(longest, length / (most - 0.5))
    whole, signed = jnp.floor(length / longest), jnp.where(span < 0, -longest, longest)

    def size(k: Array) -> Scalar:
        return jnp.where(k < whole, signed, jnp.where(k == whole, span - whole * signed, 0))

    return largest(jnp.nan_to_num(whole).astype(jnp.int32)) + 1, size


def _leg(first: _State, last: _State, time: Scalar, eikonal: Scalar) -> Leg:
    """The `Leg` between the first and last states of an integration that lasted ``time`` (s).

    ``eikonal`` is h − 1 at the start. The leg's spreading is the propagator less the identity.
    """
    assert last.propagator is not None
    leaving, arriving = (Rates(*jnp.split(state.rate, 2)) for state in (first, last))
    shift, turn = jnp.split(last.y - first.y, 2)
    return Leg(
        shift, turn, time, eikonal, leaving, arriving, last.propagator - identity(6), last.status
    )
