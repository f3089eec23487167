"""Errors that all CMPs share, against generalized least squares in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmoveout as jm

OFFSET, SIGMA, SHARED = np.linspace(0.05, 2.5, 50), 0.0005, 0.002
START = jm.Model([jm.Layer(jm.Isotropic(2.2, 1.0), jm.Plane(0.9))])


def hyperbola(vp0, depth):
    return np.hypot(OFFSET, 2 * depth) / vp0


def fit(time, repeats=1):
    rays = dict(sx=-OFFSET / 2, sy=0.0, rx=OFFSET / 2, ry=0.0, reflector=1, down="P", up="P")
    times = jm.Table(rays, time=[time] * repeats, sigma_time=SIGMA, shared_error=SHARED)
    return jm.invert(jm.Problem(START, times, constraints=jm.Constraints(fixed=["layer1.vs0"])))


def test_a_fit_is_generalized_least_squares():
    time = hyperbola(2.0, 1.0) + 0.002 * np.sin(2 * OFFSET)
    sizes = np.array([0.7, *(0.85 / k**1.2 for k in range(1, 8))])
    patterns = SHARED * sizes * np.cos(np.pi * np.outer(OFFSET / 2.5, range(8)))
    whiten = np.linalg.inv(np.linalg.cholesky(SIGMA**2 * np.eye(50) + patterns @ patterns.T))
    expected = least_squares(lambda p: whiten @ (hyperbola(*p) - time), [2.0, 1.0])
    result = fit(time)
    assert_allclose(list(result.values.values()), expected.x, atol=1e-5)
    assert_allclose(result.covariance, np.linalg.inv(expected.jac.T @ expected.jac), rtol=1e-3)
    assert result.chi2 == pytest.approx(2 * expected.cost, rel=1e-3)
    assert result.depth(1, 0.0, 0.0)[1] == pytest.approx(result.std["layer1.bottom.depth"])
    # Four times the data would halve an error that averaged out.
    assert fit(time, repeats=4).std["layer1.vp0"] > 0.75 * result.std["layer1.vp0"]


def test_a_trend_beyond_the_shared_error_is_pointed_out():
    with pytest.warns(jm.InputWarning, match="does not explain"):
        fit(hyperbola(2.0, 1.0) + 0.006 * np.cos(3 * np.pi * OFFSET / 2.5))
