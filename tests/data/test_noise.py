"""Default, stated and correlated errors."""

import numpy as np
import pytest
from common import model
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.data.times import TIMES

pytestmark = pytest.mark.quick


def test_time_errors():
    offset = np.array([[0.0, 0.0], [0.0, 0.5], [0.0, 3.0]])
    assert_allclose(jm.linear_error(offset, 0.006), [0.006, 0.004, -0.006])
    assert_allclose(jm.sine_error(offset, 0.003, 3, 1), [0, 0.003, 0], atol=1e-15)
    assert 0.009 < np.abs(jm.random_error(np.ones((400, 2)), 0.01)).max() <= 0.01
    times = dict(
        sx=0, sy=0, rx=offset[:, 0], ry=offset[:, 1], reflector=[[1], [2]], down="P", up="P"
    )
    correlated = parse_noise("time=0.001,linear=0.006").correlated
    patterns = TIMES.correlated(jm.Table(times), correlated)
    assert_allclose(patterns, np.kron(np.eye(2), [0.006, 0.004, -0.006]))


def test_a_tables_errors_come_before_stated_ones_and_those_before_defaults():
    pick = dict(x=0, y=0, reflector=1, mode="P", tau0=0.5, p1=0.3, p2=0.4, w11=0.2, w12=0, w22=0.2)
    problem = jm.Problem(
        model("tor_single"), pick | dict(sigma_p1=0.07), noise="tau0=2%,p1=1,w12=1%"
    )
    assert_allclose(problem.sigma, [0.01, 0.07, 0.005, 0.004, 0.01 * 0.001 * 0.2, 0.004])
