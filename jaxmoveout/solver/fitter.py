"""The fit loop. Each step linearizes, whitens, and lets a method judge the trial and go on.

x is the vector of free parameters, and the cost is χ² or its robust counterpart. Arrays have a
first axis of fits, which are independent and step together. A datum is present if it is measured
and the model can predict it.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace, on_host
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.decomposition import inverse
from jaxmoveout.numerics.implicit import solved_root
from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.solver.linearization import ForwardModel
from jaxmoveout.solver.marquardt import LevenbergMarquardt
from jaxmoveout.solver.normal import NormalMatrices, NormalProducts
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.optax_method import OptaxMethod
from jaxmoveout.solver.stopping import RUNNING, Point, State, Stopping

S = TypeVar("S", bound=ForwardModel)


class Fits(NamedTuple):
    """The results of several fits. Each array has one row for each fit."""

    x: np.ndarray
    cost: np.ndarray
    outcome: np.ndarray
    steps: np.ndarray
    present: np.ndarray  # how many data have a value


class Fitter(NamedTuple, Generic[S]):
    """A nonlinear least-squares solver: a forward model, an objective, a stopping rule and a method
    that chooses the steps.

    Attributes:
        spare: The fraction of the data that may lose their values on the way. They then keep
            their last residuals. By default a step that loses any is rejected.
        monitor: After each step, it gets the best points and the costs since its last call.
    """

    system: S
    objective: Objective
    stopping: Stopping = Stopping()
    method: LevenbergMarquardt | OptaxMethod = LevenbergMarquardt()
    spare: float = 0.0
    monitor: Callable[[Point, AnyArray], None] | None = None

    def fit(self, starts: np.ndarray, observed: np.ndarray, rays: PyTree = None) -> Fits:
        """Fit each of the starts (fits, free) to its row of the data (fits, data), on the host.

        A batch of fits steps side by side. One that ends makes room for the next, so none waits.
        Each fit's last `Point.rays` are put in its place in ``rays``, if that is an array.
        """
        count, batch = len(starts), self._batch(len(starts))
        fits = Fits(np.empty(starts.shape), np.empty(count), *np.empty((3, count), np.int32))
        states, rows, taken = list[State](), np.arange(0), 0
        while rows.size or taken < count:
            fresh = np.arange(taken, min(taken + batch - len(rows), count))
            if fresh.size:
                states.append(self._begin(starts[fresh]))
                rows, taken = np.concatenate([rows, fresh]), taken + len(fresh)
            state = self._host_step(joined(states), observed[rows], batch)
            if self.monitor:
                self.monitor(state.best, self.method.costs(state))
            best, done = state.best, np.asarray(state.outcome != RUNNING)
            ended = best.x, best.cost, state.outcome, state.steps, best.present.sum(1)
            for column, values in zip(fits, ended, strict=True):
                column[rows[done]] = values[done]
            for index in np.flatnonzero(done & (rays is not None)):
                rays[rows[index]] = part(best.rays, np.array([index]))
            states = [] if done.all() else [part(state, ~done) if done.any() else state]
            rows = rows[~done]
        return fits

    def traced_fit(self, start: AnyArray, observed: AnyArray) -> State:
        """The last state of a single fit, by the steps of `fit` in a loop that runs under ``jit``.

        A batch of fits comes from ``vmap``.
        """
        step, first = partial(self.step, observed=observed[None]), self._begin(start[None])
        return part(jax.lax.while_loop(lambda state: state.outcome[0] == RUNNING, step, first), 0)

    def differentiable_fit(self, start: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The x and the outcome of a `traced_fit`. At a minimum the cost's gradient g is zero
        whatever the data d, so by the implicit function theorem

            dx = −(∂g/∂x)⁻¹·(∂g/∂d)·dd

        with the whole Hessian ∂g/∂x, restricted to the entries of x that are not on a bound.
        """
        state = self.traced_fit(*jax.lax.stop_gradient((start, observed)))
        x, objective = state.best.x, self.objective
        moves = objective.free & (objective.lower < x) & (x < objective.upper)
        given = self, observed, state.best.present, moves
        return solved_root(_gradient, _solve_hessian, x, given), state.outcome

    def cost(self, observed: AnyArray, x: AnyArray, present: AnyArray) -> AnyArray:
        """The cost at a single x of the data that are ``present``. It is infinite if one of them
        has no prediction, or if the model is not admissible.
        """
        predicted = self.system.predict(x, observed)
        residuals, has_value = self.objective.residuals(predicted, observed)
        cost = self.objective.misfit(residuals, present[None]).cost[0]
        return namespace(cost).where(
            predicted.admissible[0] & (has_value[0] | ~present).all(), cost, np.inf
        )

    def first_step(self, x: np.ndarray, observed: np.ndarray) -> State:
        """The state after one step from x (fits, free). It holds the cost and the normal equations
        at x, and the next trial.
        """
        batch = self._batch(len(x))
        batches = [slice(first, first + batch) for first in range(0, len(x), batch)]
        return joined([self._host_step(self._begin(x[k]), observed[k], batch) for k in batches])

    def step(self, state: State, observed: AnyArray) -> State:
        """One iteration of a batch of fits: linearize at each trial x, form the whitened normal
        equations, and let the method accept or reject that trial and choose the next.

        A datum that the best point predicts and the trial does not keeps its old residual. The
        trial is unusable if it loses more than the fraction ``spare`` of the data, or is not
        admissible.
        """
        objective, best = self.objective, state.best
        linear = self.system.linearize(state.trial, observed, best.rays)
        residuals, present = objective.residuals(linear, observed)
        xp = namespace(residuals)
        lost = best.present & ~present
        usable = linear.admissible & (lost.sum(1) <= self.spare * lost.shape[1])
        residuals = xp.where(lost, best.residuals, residuals)
        present = present | lost
        misfit = objective.misfit(residuals, present)
        whitening = misfit.noise.whitening(misfit.weights)
        subspaces = self.system.subspaces if xp is np else None
        gradient, normal = linear.normal_equations(whitening, residuals[..., None], subspaces)
        # Two costs are compared on the data that both points have.
        comparable = misfit.cost
        if xp is not np or (present != best.present)[state.steps > 0].any():
            comparable = objective.misfit(residuals, best.present).cost
        # A start is taken as it is, but one that is not admissible has no data to its credit.
        present &= linear.admissible[:, None]
        trial = Point(
            state.trial, misfit.cost, gradient[..., 0], normal, residuals, present, linear.rays
        )
        gain = xp.where(usable, best.cost - comparable, -np.inf)
        return self.method.advance(objective, self.stopping, state, trial, gain)

    def _begin(self, x: AnyArray) -> State:
        """The state before the first step from x (fits, free), which is clipped to the bounds.

        Its best point is a placeholder with an infinite cost and no data.
        """
        x = self.objective.within(x)
        xp = namespace(x)
        fits, free = x.shape
        residuals = xp.zeros((fits, len(self.objective.robust)))
        steps = xp.zeros(fits, np.int32)
        cost = xp.zeros(fits) + np.inf
        normal = NormalProducts(np.empty(fits, object))
        if xp is not np or self.system.subspaces is None:
            normal = NormalMatrices(xp.zeros((fits, free, free)))  # type: ignore[assignment]
        best = Point(x, cost, 0 * x, normal, residuals, residuals > 0, self.system.no_rays(fits))
        return State(
            best,
            trial=x,
            steps=steps,
            outcome=steps + RUNNING,
            level=0 * x[:, 0],
            since=steps,
            memory=self.method.begin(x),
        )

    def _batch(self, fits: int) -> int:
        """How many of these fits step side by side. A compiled step is padded to this size, so it
        is rounded up to a power of two, as far as the system allows.
        """
        return min(self.system.fits_per_step, 1 << (fits - 1).bit_length())

    def _host_step(self, state: State, observed: np.ndarray, batch: int) -> State:
        """One `step`, in NumPy; or on an accelerator as one program, padded to ``batch`` fits."""
        if self.monitor or not self.system.steps_on_device:
            with np.errstate(all="ignore"):  # a wild trial gives NaN, and is rejected
                return self.step(state, observed)
        rows = np.minimum(np.arange(batch), len(observed) - 1)
        stepped = _compiled_step(self, part(state, rows), observed[rows])
        return part(on_host(stepped), slice(len(observed)))


def _gradient(x: AnyArray, given: tuple) -> AnyArray:
    """The gradient of the cost with respect to x, with zeros for the entries that are held or on a
    bound.

    ``given`` holds the fitter, the data, the mask of the data that count, and the mask of the
    entries of x that move.
    """
    fitter, observed, present, moves = given
    return jax.grad(fitter.cost, 1)(observed, x, present) * moves


def _solve_hessian(x: AnyArray, given: tuple, change: AnyArray) -> AnyArray:
    """H⁻¹·change, for the cost's whole Hessian H with respect to the entries of x that move.

    ``given`` is as for `_gradient`, and ends with the mask of those entries. As in the fit, a
    little damping keeps still the directions that the data do not see.
    """
    moves = given[-1]
    hessian = jax.jacfwd(_gradient)(x, given) * moves[None]
    damping = 1.0 * ~moves + 1e-13 * abs(hessian).max()
    return inverse(hessian + damping[None] * np.eye(len(x))) @ change


@compiled()
def _compiled_step(fitter: Fitter, state: State, observed: AnyArray) -> State:
    return fitter.step(state, observed)
