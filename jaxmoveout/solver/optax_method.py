"""Steps by an optax optimizer, kept within bounds and away from models that have no cost."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.compiling import compile_once
from jaxmoveout.solver.marquardt import LevenbergMarquardt
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, Point, State, Stopping, ended

if TYPE_CHECKING:
    from optax import GradientTransformation

Optimizer: TypeAlias = "GradientTransformation"
OPTIMIZER_STEPS = 20_000  # the default limit on an optimizer's updates
UPDATES_PER_ROUND = 100  # in one compiled call, after which convergence is checked
# From x and the data that must have a value, to the cost: infinite if one of them has none.
Cost = Callable[[Array, AnyArray], Array]


class BoundsTransform(NamedTuple):
    """Bounds for optimizers that know none: x as a smooth function of an unbounded z.

    x follows z between its bounds and turns back at each, on a parabola. So a minimum on a bound
    is an ordinary smooth minimum with respect to z, and no trial ever lies outside.
    """

    bounded: AnyArray
    lower: AnyArray
    upper: AnyArray
    turn: AnyArray  # the length in z of half a turn

    @staticmethod
    def of(
        objective: Objective, x: np.ndarray, turn: float = 0.1, far: float = 1e4
    ) -> "BoundsTransform":
        """The transform for an objective's bounds. A missing bound is put ``far`` from the start x
        (free,). ``turn`` is the length in z over which x slows to a stop at a bound.
        """
        bounded = np.isfinite(objective.lower) | np.isfinite(objective.upper)
        lower, upper = np.maximum(objective.lower, x - far), np.minimum(objective.upper, x + far)
        return BoundsTransform(bounded, lower, upper, np.minimum(turn, (upper - lower) / 2))

    def x(self, z: AnyArray) -> Array:
        """The bounded x of an unbounded z: a triangle wave with parabolas for corners."""
        length = self.upper - self.lower + self.turn
        from_lower = length - jnp.abs(length - (z - self.lower + self.turn / 2) % (2 * length))
        x = self.lower + from_lower - self.turn / 2
        x = jnp.where(from_lower < self.turn, self.lower + from_lower**2 / (2 * self.turn), x)
        from_upper = length - from_lower
        x = jnp.where(from_upper < self.turn, self.upper - from_upper**2 / (2 * self.turn), x)
        return jnp.where(self.bounded, x, z)

    def z(self, x: np.ndarray) -> np.ndarray:
        """The z of a starting x. A start on a bound is moved just off it, where the gradient with
        respect to z is not zero.
        """
        lower, upper, turn = map(np.asarray, self[1:])
        above, below = (np.maximum(gap, turn / 200) for gap in (x - lower, upper - x))
        z = np.where(above < turn / 2, lower - turn / 2 + np.sqrt(2 * turn * above), x)
        z = np.where(below < turn / 2, upper + turn / 2 - np.sqrt(2 * turn * below), z)
        return np.where(self.bounded, z, x)

    def snapped(self, x: np.ndarray, near: float = 1e-4) -> np.ndarray:
        """x, with each entry ``near`` a bound put on it, since z only approaches a bound."""
        x = np.where(x - self.lower < near, self.lower, x)
        return np.where(self.upper - x < near, self.upper, x)


class OptimizerState(NamedTuple):
    """The state of an optax optimizer between updates, with the best point so far."""

    z: AnyArray  # the last point that had a cost
    cost: AnyArray
    gradient: AnyArray
    memory: PyTree  # the optimizer's own state
    share: AnyArray  # the fraction of each update that is taken; halved if one has no finite cost
    best: AnyArray  # the x with the lowest cost so far
    least: AnyArray  # that lowest cost


class Round(NamedTuple):
    """The result of one compiled round of updates."""

    descent: OptimizerState
    costs: np.ndarray  # after each update
    length: float  # the largest change of an entry of z over the round


class OptaxMethod:
    """An optax optimizer as the method of a `Fitter`, for a single fit.

    Each step of the fit loop is a compiled round of updates, whose best point is judged as any
    other: by what a Gauss-Newton step could still gain.
    """

    def __init__(
        self, optimizer: Optimizer, cost: Cost, objective: Objective, x: np.ndarray
    ) -> None:
        self._optimizer, self._transform = optimizer, BoundsTransform.of(objective, x[0])
        try:  # on a stand-in for the cost, so that any error is the optimizer's
            first = self.begin(x).descent
            jax.eval_shape(partial(_update, optimizer, jnp.sum), first)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                "the optimizer must be one of optax's that needs only a plain vector, the gradient "
                f"and the cost, such as optax.lbfgs(); use others on Problem.loss ({error})"
            ) from error
        example = first, objective.noise.used, np.int32(0)
        program = compile_once(partial(_descend, optimizer), cost, self._transform, *example)
        self._descend = partial(program, cost, self._transform)

    def begin(self, x: AnyArray) -> Round:
        """The state before the first round from x (1, free). Its cost is infinite, so that the
        first update stays put and finds the cost.
        """
        z = jnp.asarray(self._transform.z(np.asarray(x[0])))
        infinite, one = jnp.array(jnp.inf, z.dtype), jnp.ones((), z.dtype)
        memory = jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), self._optimizer.init(z))
        return Round(
            OptimizerState(z, infinite, 0 * z, memory, one, x[0], infinite), np.zeros(0), np.inf
        )

    def costs(self, state: State) -> AnyArray:
        """The cost after each update of the last round."""
        return state.memory.costs

    def advance(
        self, objective: Objective, stopping: Stopping, state: State, trial: Point, gain: AnyArray
    ) -> State:
        """End the fit if ``trial``, the best point so far, has converged, has stalled or is out of
        steps. Otherwise run another round of updates, whose best point is the next trial.
        """
        last, steps = state.memory, int(state.steps[0])
        newton = LevenbergMarquardt()  # its first step bounds what is left to gain
        first = state._replace(steps=0 * state.steps, memory=newton.begin(trial.x))
        remaining = newton.advance(objective, stopping, first, trial, gain).memory.remaining_gain[0]
        stalled = last.length < stopping.shortest_step
        if remaining < stopping.tolerance or stalled or steps >= stopping.max_steps:
            outcome = Outcome.STEP_LIMIT if steps >= stopping.max_steps else Outcome.STALLED
            outcome = Outcome.CONVERGED if remaining < stopping.last_tolerance else outcome
            codes = ended(objective, trial, np.array([outcome]))
            last = last._replace(costs=[])
            return state._replace(best=trial, outcome=codes, memory=last)
        if (trial.present & ~state.best.present).any():  # more data have rays, so costs start anew
            last = self.begin(trial.x)
        count = min(UPDATES_PER_ROUND, stopping.max_steps - steps)
        descent, costs = self._descend(last.descent, trial.present[0], np.int32(count))
        length = np.abs(np.subtract(descent.z, last.descent.z)).max()
        x = self._transform.snapped(np.asarray(descent.best))[None]
        memory = Round(descent, np.asarray(costs)[:count], length)
        return state._replace(best=trial, trial=x, steps=state.steps + count, memory=memory)


def _update(optimizer: Optimizer, function: Callable, at: OptimizerState) -> tuple[PyTree, PyTree]:
    """One optax update: the change of z, and the optimizer's new state. A line search may call the
    cost ``function``.
    """
    import optax

    extras = dict(value=at.cost, grad=at.gradient, value_fn=function)
    return optax.with_extra_args_support(optimizer).update(at.gradient, at.memory, at.z, **extras)


def _descend(
    optimizer: Optimizer,
    cost: Cost,
    transform: BoundsTransform,
    state: OptimizerState,
    present: Array,
    count: Array,
) -> tuple[OptimizerState, Array]:
    """The state after ``count`` updates, and the cost after each.

    ``cost(x, present)`` is the misfit of the data in the mask ``present``, and ``transform`` gives
    the bounded x of the optimizer's z. An update that leads to no finite cost or gradient is taken
    back, and the next is halved. The costs are padded with zeros to `UPDATES_PER_ROUND`.
    """

    def of_z(z: Array) -> Array:
        return cost(transform.x(z), present)

    def proposal(old: OptimizerState) -> tuple[Array, PyTree]:
        change, memory = _update(optimizer, of_z, old)
        return old.z + old.share * change, memory

    def step(index: Array, carry: tuple[OptimizerState, Array]) -> tuple[OptimizerState, Array]:
        old, costs = carry
        z, memory = jax.lax.cond(jnp.isinf(old.cost), lambda _: (old.z, old.memory), proposal, old)
        value, gradient = jax.value_and_grad(of_z)(z)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        moved = OptimizerState(z, value, gradient, memory, jnp.minimum(2 * old.share, 1), *old[-2:])
        stayed = old._replace(memory=memory, share=old.share / 2)
        new = jax.tree.map(lambda yes, no: jnp.where(finite, yes, no), moved, stayed)
        better = finite & (value < old.least)
        best = jnp.where(better, transform.x(z), old.best)
        least = jnp.where(better, value, old.least)
        return new._replace(best=best, least=least), costs.at[index].set(new.cost)

    return jax.lax.fori_loop(0, count, step, (state, jnp.zeros(UPDATES_PER_ROUND)))
