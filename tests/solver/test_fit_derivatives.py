"""Derivatives of fits and of their errors, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import central_differences
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmoveout as jm

T = np.linspace(0.1, 2, 8)
COVARIANCE = 0.01 * np.exp(-np.abs(T[:, None] - T))
DATA = 2 * np.exp(-T) + 0.15 * np.sin(9 * T)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T)


def decay_problem(**options):
    return jm.Problem(np.array([1.5, 0.7]), jm.Measurements(decay, DATA, 0.1), **options)


@pytest.mark.parametrize("option", [{}, dict(covariance=COVARIANCE), dict(loss="cauchy")])
def test_a_fits_derivative_is_that_of_the_minimum_even_with_large_residuals(option):
    whiten = np.linalg.inv(np.linalg.cholesky(option.get("covariance", 0.01 * np.eye(8))))
    settings = dict(loss=option.get("loss", "linear"), f_scale=2.385, jac="3-point", gtol=1e-14)

    def by_scipy(data):
        def residuals(p):
            return whiten @ (p[0] * np.exp(-p[1] * T) - data)

        return least_squares(residuals, [2, 1], xtol=1e-15, ftol=1e-15, **settings).x

    problem, both = decay_problem(**option), np.stack([DATA, DATA[::-1] * 0.1 + DATA])
    expected = [central_differences(by_scipy, data, 1e-3) for data in both]

    def fitted(data):
        return problem.model_at(problem.solve(data)[0])

    assert_allclose(jax.jacfwd(fitted)(DATA), expected[0], atol=1e-3)
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(fitted)))(both), expected, atol=1e-3)


def test_a_parameter_on_a_bound_or_unseen_by_the_data_does_not_move():
    line = jm.Measurements(lambda m: m["a"] + m["b"] * T + 0 * m["c"], 1 + 3 * T, 0.1)
    held = jm.Constraints(bounds={"b": (0, 2)})
    problem = jm.Problem(dict(a=1.0, b=1.0, c=1.0), line, constraints=held)
    found = jax.jacrev(lambda data: problem.model_at(problem.solve(data)[0]))(problem.observed)
    assert_allclose([found[name] for name in "abc"], np.outer([1 / 8, 0, 0], np.ones(8)), atol=1e-9)


def test_errors_have_derivatives_where_singular_values_are_equal_or_zero():
    """The two columns have one length and are orthogonal, and a third parameter is unseen."""

    def predict(p):
        return jnp.stack([p[0] + p[1] + (p[0] - 1) * p[1] ** 2 - (p[0] - 1), p[0] - p[1]])

    problem = jm.Problem(np.ones(3), jm.Measurements(predict, sigma=0.1))

    def covariance(p):
        jacobian = central_differences(lambda p: np.array(predict(p)), p, 1e-4)[:, :2] / 0.1
        return np.linalg.inv(jacobian.T @ jacobian)

    found = jm.feasibility(problem)
    assert_allclose(found.singular_values, [2**0.5, 2**0.5, 0], atol=1e-12)
    expected = central_differences(covariance, np.ones(3), 1e-4)
    for derivative in jax.jacfwd, jax.jacrev:
        change = derivative(lambda p: jm.feasibility(problem, p).covariance[:2, :2])(np.ones(3))
        assert_allclose(change, expected, atol=1e-8)
    change = jax.grad(lambda p: jm.feasibility(problem, p).std[0])(np.ones(3))
    assert_allclose(change, expected[0, 0] / (2 * found.std[0]), atol=1e-7)


def test_the_svd_and_the_errors_have_derivatives_over_the_model_and_sigma():
    problem, at = decay_problem(covariance=COVARIANCE), np.r_[1.5, 0.7, np.full(8, 0.1)]

    def study(p):
        found = jm.feasibility(problem, p[:2], sigma=p[2:])
        return jnp.r_[found.std, found.singular_values, found.vectors[0] ** 2]

    found = jax.jit(jax.vmap(jax.jacrev(study)))(np.stack([at, 1.1 * at]))
    assert_allclose(found[1], central_differences(study, 1.1 * at), rtol=1e-5, atol=1e-7)
