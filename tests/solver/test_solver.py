"""The solver, on functions of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_same_numbers
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmoveout as jm

pytestmark = pytest.mark.quick
T = np.linspace(0, 1, 20)


def straight(line):
    return line["start"] + line["rate"] * T


def fit_line(observed, **options):
    return jm.invert(
        jm.Problem(dict(rate=1.0, start=1.0), jm.Measurements(straight, observed, 0.1), **options)
    )


def test_a_function_of_the_users_own_with_a_prior():
    observed = 2 + 3 * T + np.random.default_rng(0).normal(0, 0.1, 20)
    result = fit_line(observed, constraints=jm.Constraints(prior={"rate": (2.9, 0.05)}))
    design = np.vstack([np.c_[T, np.ones(20)] / 0.1, [1 / 0.05, 0]])
    covariance = np.linalg.inv(design.T @ design)
    assert_allclose(
        list(result.values.values()), covariance @ design.T @ np.r_[observed / 0.1, 58], atol=1e-4
    )
    assert_allclose(result.covariance, covariance)
    assert result.derived(lambda m: m["rate"] + m["start"])[1] == pytest.approx(
        np.sqrt(covariance.sum())
    )


def test_a_bound_holds_and_is_reported():
    result = fit_line(2 + 3 * T, constraints=jm.Constraints(bounds={"rate": (0, 2.9)}))
    assert_allclose(list(result.values.values()), [2.9, 2.05], atol=1e-4)
    assert any("bound" in caution for caution in result.cautions)


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
@pytest.mark.parametrize(
    ("loss", "reference", "width"), [("huber", "huber", 1.345), ("cauchy", "cauchy", 2.385)]
)
def test_robust_losses_are_scipys(loss, reference, width):
    observed = 2 + 3 * T + 5 * (T == 1)
    expected = least_squares(
        lambda x: (x[1] + x[0] * T - observed) / 0.1, [3, 2], loss=reference, f_scale=width
    )
    result = fit_line(observed, loss=loss)
    assert_allclose(list(result.values.values()), expected.x, atol=1e-3)
    assert any("row 20" in caution for caution in result.cautions)


def test_the_pure_solver_vmaps_over_data():
    problem = jm.Problem(dict(rate=1.0, start=1.0), jm.Measurements(straight, T, 0.1))
    x, outcome = jax.jit(jax.vmap(problem.solve))(jnp.array([2 + 3 * T, 1 - T]))
    assert_allclose(jax.vmap(problem.model_at)(x)["rate"], [3, -1], atol=1e-6)
    assert (outcome == jm.Outcome.CONVERGED).all()


def test_many_parameters_and_many_fits_give_least_squares():
    """More of each than one call of the function's program takes."""
    design = np.random.default_rng(0).standard_normal((30, 11))
    data = jm.Measurements(lambda x: design @ x, sigma=0.1)
    found = jm.ensemble(jm.Problem(np.arange(1.0, 12), data), 45, seed=3, progress=False)
    noise = 0.1 * np.random.default_rng([3, 0]).standard_normal((45, 30))
    expected = np.arange(1, 12) + np.linalg.lstsq(design, noise.T)[0].T
    assert_allclose(found["value"], expected, atol=1e-4)


def test_functions_that_read_a_changed_variable_are_compiled_again():
    settings = {}

    def line(model):
        return model["start"] + model["rate"] * T * settings["stretch"]

    tie = jm.Constraints(ties={"start": lambda model: settings["share"] * jnp.abs(model["rate"])})
    for share, stretch in (0.5, 1.0), (0.25, 1.0), (0.25, np.full(20, 2.0)), (0.25, np.ones(20)):
        settings.update(share=share, stretch=stretch)
        data = jm.Measurements(line, 4 * share + 4 * T * stretch, 0.1)
        problem = jm.Problem(dict(rate=1.0, start=1.0), data, constraints=tie)
        assert jm.invert(problem).model == pytest.approx(dict(rate=4, start=4 * share), abs=1e-5)
    assert jax.jit(lambda: problem.model_at(problem.start)["start"])() == pytest.approx(0.25)


def test_solve_leaves_out_nan_and_refuses_another_length():
    problem = jm.Problem(dict(rate=1.0, start=1.0), jm.Measurements(straight, T, 0.1))
    for solve in problem.solve, jax.jit(problem.solve):
        x, _ = solve(np.where(T == 1, np.nan, 2 + 3 * T))
        assert_same_numbers(problem.model_at(x), [3, 2], 1e-6)
    with pytest.raises(jm.InputError, match=r"shape \(20,\)"):
        problem.solve([1.0])


def test_a_narrow_curved_valley_is_followed_within_the_step_limit():
    """Rosenbrock's, a hundred times as narrow."""
    data = jm.Measurements(lambda x: jnp.stack([1e3 * (x[1] - x[0] ** 2), x[0]]), [0.0, 1.0], 1.0)
    result = jm.invert(jm.Problem(np.array([-1.2, 1.44]), data))
    assert result.converged
    assert_allclose(result.model, [1, 1], atol=1e-3)
