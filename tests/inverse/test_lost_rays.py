"""A datum with no ray has a penalty of its own, and leaves the other data alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmoveout as jm

# The reflector crops out at x = −2.7 km, so the first row has no ray.
MODEL = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0, dip=20.0))])
SOURCE = np.array([-9.0, -0.2, -0.4, -0.6])
TIMES = jm.Table(sx=SOURCE, sy=0, rx=SOURCE + 1, ry=0, reflector=1, down="P", up="P", time=1.0)
COVARIANCE = 4e-6 * 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["shared", "covariance"])
def test_the_other_data_count_as_if_the_lost_one_were_not_measured(errors):
    def problem(time):
        if errors == "shared":
            return jm.Problem(MODEL, jm.Table(TIMES, time=time, shared_error=0.004))
        return jm.Problem(MODEL, jm.Table(TIMES, time=time), covariance=COVARIANCE)

    lost, without = problem(1.0), problem([np.nan, 1.0, 1.0, 1.0])
    x = lost.start
    residuals, jacobian = np.asarray(without.residuals(x)), np.asarray(without.jacobian(x))
    assert_allclose(lost.residuals(x), residuals + [1e6, 0, 0, 0], atol=1e-8)
    assert_allclose(lost.jacobian(x), jacobian, atol=1e-8)
    loss, gradient = jax.value_and_grad(lost.loss)(x)
    assert_allclose([loss - 1e12, lost.loss(x) - 1e12], residuals @ residuals, atol=1e-2)
    assert_allclose(gradient, 2 * residuals @ jacobian, rtol=1e-6, atol=1e-6)
