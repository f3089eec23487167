"""Every function takes the same noise model, which is that of generalized least squares (GLS)."""

import jax
import numpy as np
import pytest
from common import central_differences
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import jaxmoveout as jm
from jaxmoveout.inverse import system
from jaxmoveout.inverse.problem import setup_of

TRUTH = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
HELD = jm.Constraints(fixed=["layer1.vs0"])
OFFSET, X = np.linspace(0.1, 2.5, 24), np.linspace(0, 1, 6)
RAYS = dict(sx=-OFFSET / 2, sy=0.0, rx=OFFSET / 2, ry=0.0, reflector=1, down="P", up="P")
CMPS = dict(x=X, y=0.0, reflector=1, mode="P", line_azimuth=0.0)
# The patterns of a shared error at one midpoint, as docs/theory/errors.md gives them.
SIZES = np.array([0.7, *(0.85 / k**1.2 for k in range(1, 8))])
PATTERNS = 0.002 * SIZES * np.cos(np.pi * np.outer(OFFSET / 2.5, range(8)))
SMOOTH = 0.002**2 * np.exp(-np.abs(OFFSET[:, None] - OFFSET) / 0.8)
ROW = np.array([[0.004**2, 0.9 * 0.004 * 0.02], [0.9 * 0.004 * 0.02, 0.02**2]])


def times(vp0, depth):
    return np.hypot(OFFSET, 2 * depth) / vp0


def picks(vp0, depth):
    return np.repeat([depth / vp0, vp0], len(X))


def of_times(data, covariance=None, loss="squares", **columns):
    table = jm.Table(RAYS, time=data, sigma_time=0.0005, **columns)
    return jm.Problem(TRUTH, table, constraints=HELD, covariance=covariance, loss=loss)


def of_picks(data, loss="squares"):
    errors = dict(sigma_tau0=0.004, sigma_vnmo=0.02, corr_vnmo_tau0=0.9)
    table = jm.Table(CMPS, tau0=data[: len(X)], vnmo=data[len(X) :], **errors)
    return jm.Problem(TRUTH, table, constraints=HELD, loss=loss)


WHITE, SHARED = 0.0005**2 * np.eye(24), PATTERNS @ PATTERNS.T
# The closed form of the data, their covariance, and the problem for some data.
CASES = {
    "sigma": (times, WHITE, of_times),
    "row blocks": (picks, np.kron(ROW, np.eye(len(X))), of_picks),
    "shared": (times, WHITE + SHARED, lambda d, **k: of_times(d, shared_error=0.002, **k)),
    "full": (times, SMOOTH, lambda d, **k: of_times(d, SMOOTH, **k)),
    "both": (times, SMOOTH + SHARED, lambda d, **k: of_times(d, SMOOTH, shared_error=0.002, **k)),
}


def noisy(case):
    forward, covariance, _ = CASES[case]
    return np.random.default_rng(4).multivariate_normal(forward(2.0, 1.0), covariance)


def gls(case, data, kept=slice(None)):
    forward, covariance, _ = CASES[case]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[kept][:, kept]))
    fit = least_squares(lambda p: whiten @ (forward(*p) - data)[kept], [2.0, 1.0], xtol=1e-12)
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac), 2 * fit.cost


@pytest.mark.parametrize("case", CASES)
def test_all_functions_give_the_errors_of_gls(case):
    values, covariance, chi2 = gls(case, data := noisy(case))
    problem, std = CASES[case][2](data), np.sqrt(np.diag(covariance))
    result = jm.invert(problem)
    assert_allclose(list(result.values.values()), values, atol=0.01 * std.min())
    assert_allclose(result.covariance, covariance, rtol=1e-3)
    assert_allclose([result.chi2, problem.loss(result.x)], chi2, rtol=1e-4)
    assert_allclose(np.sum(problem.residuals(result.x) ** 2), chi2, rtol=1e-4)
    assert_allclose(problem.solve()[0], result.x, atol=1e-4)
    assert_allclose(jm.feasibility(problem).std, std, rtol=0.02)

    def gradient(x):
        return central_differences(lambda x: np.array(problem.loss(x)), x, 1e-4)

    hessian, scale = central_differences(gradient, result.x, 1e-4), result.feasibility.scale
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(hessian / 2))) * scale, std, rtol=0.02)
    jacobian = central_differences(lambda x: np.array(problem.residuals(x)), result.x)
    assert_allclose(problem.jacobian(result.x), jacobian, atol=1e-5 * np.abs(jacobian).max())
    fits = jm.ensemble(problem, 1000, progress=False)
    assert_allclose(fits["linear_std"], std, rtol=0.02)
    assert_allclose(fits["std"], std, rtol=0.08)
    assert fits["chi2"].mean() == pytest.approx(len(data) - 2, rel=0.05)


@pytest.mark.parametrize("loss", ["squares", "huber"])
@pytest.mark.parametrize("case", CASES)
def test_a_sparse_jacobian_gives_the_same_fit(case, loss, monkeypatch):
    dense = jm.invert(CASES[case][2](noisy(case), loss=loss))
    monkeypatch.setattr(system, "MANY_FREE", 0)
    monkeypatch.setattr(system, "MOST_DENSE_ENTRIES", 0)
    sparse = jm.invert(CASES[case][2](noisy(case), loss=loss))
    assert setup_of(sparse.problem).system.large
    assert_allclose(sparse.x, dense.x, atol=1e-8)
    assert_allclose(sparse.covariance, dense.covariance, rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_datum_that_is_left_out_takes_no_part_in_the_covariance(case):
    data = noisy(case)
    kept = np.arange(len(data)) % 5 != 1
    values, covariance, _ = gls(case, data, kept)
    problem, gappy = CASES[case][2](data), np.where(kept, data, np.nan)
    fitted = problem.model_at(problem.solve(gappy)[0]).layers[0]
    assert_allclose([fitted.medium.vp0, fitted.bottom.depth], values, atol=1e-5)
    assert_allclose(jm.invert(CASES[case][2](gappy)).covariance, covariance, rtol=1e-3)


def test_a_robust_loss_with_shared_errors_is_the_joint_fit_of_their_amplitudes():
    data = noisy("shared") + 0.004 * (np.arange(24) == 7)

    def residuals(p):
        e = (times(*p[:2]) - data - PATTERNS @ p[2:]) / 0.0005
        huber = np.where(np.abs(e) > 1.345, 1.345 * (2 * np.abs(e) - 1.345), e**2)
        return np.r_[np.sign(e) * np.sqrt(huber), p[2:]]

    expected = least_squares(residuals, np.r_[2.0, 1.0, np.zeros(8)], xtol=1e-12, ftol=1e-12)
    result = jm.invert(problem := CASES["shared"][2](data, loss="huber"))
    assert_allclose(list(result.values.values()), expected.x[:2], atol=2e-5)
    assert problem.loss(result.x) == pytest.approx(2 * expected.cost, rel=1e-5)


def test_linear_and_sine_errors_count_in_all_errors_though_no_fit_weighs_them():
    table, noise = jm.Table(RAYS, time=times(2.0, 1.0)), "time=0.0005,linear=0.003"
    problem = jm.Problem(TRUTH, table, constraints=HELD, noise=noise)
    gain = np.linalg.pinv(central_differences(lambda p: times(*p), np.array([2.0, 1.0])))
    pattern = 0.003 * (1 - 2 * OFFSET / 2.5)
    std = np.sqrt(np.diag(gain @ (WHITE + np.outer(pattern, pattern)) @ gain.T))
    fits = jm.ensemble(problem, 1000, progress=False)
    for found in (
        jm.invert(problem).feasibility.std,
        jm.feasibility(problem).std,
        fits["linear_std"],
    ):
        assert_allclose(found, std, rtol=1e-4)
    assert_allclose(fits["std"], std, rtol=0.08)


@pytest.mark.quick
def test_an_ensemble_draws_from_the_users_own_function(tmp_path):
    problem = jm.Problem(dict(a=1.0), jm.Measurements(lambda m: m["a"] * np.ones(9), sigma=0.3))

    def run(width, **options):
        def draw(key, data):
            return data + jax.random.uniform(key, (), float, -width, width)

        return jm.ensemble(problem, 400, 5, draw=draw, progress=False, **options)

    found = run(1.0, checkpoint=tmp_path)
    assert found["linear_std"] == pytest.approx(0.1) and np.abs(found["value"] - 1).max() <= 1
    assert found["std"] == pytest.approx(1 / np.sqrt(3), rel=0.08)
    assert_allclose(run(1.0, chunk=7)["value"], found["value"], atol=1e-12)
    assert_allclose(run(2.0, checkpoint=tmp_path)["std"], 2 * found["std"], rtol=1e-3)
    with pytest.raises(jm.InputError, match=r"must return data of the shape \(9,\)"):
        jm.ensemble(problem, 3, draw=lambda key, data: data[1:], progress=False)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(np.eye(3), "shape"), (np.ones((2, 2)), "positive definite"), ([[1, 0], [0.5, 1]], "symm")],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.Problem(np.ones(2), jm.Measurements(lambda x: x), covariance=matrix)


def identity(x):
    return x


@pytest.mark.quick
@given(st.integers(0, 2**32 - 1))
def test_the_loss_is_the_quadratic_form_of_any_covariance_with_a_prior_beside_it(seed):
    rng = np.random.default_rng(seed)
    root, observed = rng.standard_normal((5, 7)) * 10 ** rng.uniform(-3, 3, (5, 1)), rng.random(5)
    known = jm.Constraints(prior={"x[0]": (3.0, 0.5)})
    data = jm.Measurements(identity, observed)
    problem = jm.Problem([1.0] * 5, data, covariance=root @ root.T, constraints=known)
    residuals = np.r_[1 - observed, 1 - 3.0]
    expected = residuals @ np.linalg.solve(block_diag(root @ root.T, 0.25), residuals)
    assert problem.loss(problem.start) == pytest.approx(expected, rel=1e-6)


def test_the_rebuilt_objective_says_that_it_leaves_correlations_out():
    exact = jm.predict(TRUTH.with_layer(0, bottom=jm.Plane(1.0, 10.0)), CMPS)
    table = jm.Table(exact.select(columns=list(exact)[:11]), corr_w11_w22=0.9, corr_coef=2.0)
    result = jm.invert(jm.Problem(TRUTH, table, constraints=HELD, objective="rebuilt"))
    assert "leaves out the picks' correlations" in str(result)
