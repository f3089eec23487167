"""Derivatives of fits and errors through ray tracing. Each compiles for up to a minute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PAPERS_NOISE, central_differences
from numpy.testing import assert_allclose

import jaxmoveout as jm

SHALE = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.2, 0.1), jm.Plane(1.0, 20.0))])
KEYS = dict(x=0.0, y=0.0, reflector=1, mode=["P", "SV"])
HALF = np.linspace(0.1, 1.2, 10)
RAYS = dict(sx=-HALF, sy=0.0, rx=HALF, ry=0.0, reflector=1, down="P", up="P")
FREE = jm.Constraints(free=["layer1.vp0", "layer1.epsilon", "layer1.bottom.depth"])


def noisy(problem):
    noise = np.random.default_rng(0).standard_normal(len(problem.sigma))
    return problem.observed + 0.5 * problem.sigma * noise


def problem_of(name):
    if name == "times":
        times = jm.Table(RAYS, sigma_time=0.001, shared_error=0.001)
        return jm.Problem(SHALE, times, constraints=FREE, loss="huber")
    return jm.Problem(SHALE, KEYS, noise=PAPERS_NOISE, objective=name)


@pytest.mark.parametrize("name", ["joint", "rebuilt", "times"])
def test_the_sensitivity_of_epsilon_to_each_datum(name):
    problem = problem_of(name)
    data, std = noisy(problem), jm.feasibility(problem).std[problem.names.index("layer1.epsilon")]

    def epsilon(change):
        x, _ = problem.solve(data + change * problem.sigma)
        return problem.model_at(x).layers[0].medium.epsilon

    changes = np.stack([0 * data, 0 * data + 0.1])
    found = jax.jit(jax.vmap(jax.grad(epsilon)))(changes)
    expected = [central_differences(epsilon, change, 0.05) for change in changes]
    assert_allclose(found, expected, atol=0.005 * std)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_the_jacobian(derivative):
    problem = problem_of("joint")
    points = np.stack([problem.start, problem.start + 0.1])
    found = jax.jit(jax.vmap(derivative(lambda x: problem.jacobian(x).sum(0))))(points)
    expected = central_differences(lambda x: problem.jacobian(x).sum(0), points[1], 1e-5)
    assert_allclose(found[1], expected, atol=1e-5 * np.abs(expected).max())


def test_the_hessian_of_a_robust_loss_with_shared_errors():
    problem = problem_of("times")
    x = problem.start + np.array([0.05, 0.3, 0.0])
    expected = central_differences(jax.jit(jax.grad(problem.loss)), x, 1e-4)
    assert_allclose(jax.jit(jax.hessian(problem.loss))(x), expected, rtol=1e-3)


def test_an_error_over_the_offsets():
    problem = problem_of("times")

    def error(half):
        return jm.feasibility(problem, positions=dict(sx=-half, rx=half)).std[1]

    moved = jm.Table(RAYS, sx=-1.1 * HALF, rx=1.1 * HALF, sigma_time=0.001, shared_error=0.001)
    anew = jm.feasibility(jm.Problem(SHALE, moved, constraints=FREE)).std[1]
    assert error(1.1 * HALF) == pytest.approx(anew)
    assert_allclose(jax.grad(error)(HALF), central_differences(error, HALF), atol=1e-7)


@pytest.mark.parametrize("objective", ["joint", "rebuilt"])
def test_errors_over_the_model(objective):
    problem = problem_of(objective)

    def errors(p):
        model = jm.Model([jm.Layer(jm.TI(2.0, 1.0, p[0], 0.1), jm.Plane(1.0, p[1]))])
        return jnp.log(jm.feasibility(problem, model).std)

    points = np.array([[0.2, 20.0], [0.15, 30.0]])
    found = jax.jit(jax.vmap(jax.jacfwd(errors)))(points)
    assert_allclose(found[1], central_differences(errors, points[1], 1e-5), rtol=1e-4, atol=1e-6)
