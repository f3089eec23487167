import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmoveout.numerics import compiling
from jaxmoveout.numerics.fusion import add_barriers
from jaxmoveout.numerics.loops import scan_legs
from jaxmoveout.numerics.tensors import solve_each

pytestmark = pytest.mark.quick
ANGLES, WEIGHTS = np.linspace(0, 3, 64), np.arange(9.0)[:, None]


def spread(angles):
    return jnp.sin(angles)[None] * WEIGHTS


def test_a_sine_is_kept_from_being_recomputed_for_each_row():
    module = jax.jit(spread).lower(ANGLES).compiler_ir("stablehlo")
    add_barriers(module)
    assert str(module).count("optimization_barrier") == 1
    for long in True, False:
        found = compiling.compiled()(spread).for_job(long)(ANGLES)
        assert_allclose(found, np.sin(ANGLES) * WEIGHTS, atol=1e-14)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling.TUNED, "xla_no_such_option", True)
    assert_allclose(compiling.compiled()(lambda x: 2 * x)(ANGLES), 2 * ANGLES)


def test_skipped_legs_change_neither_the_result_nor_its_gradient():
    def product(factors, used):
        return scan_legs(lambda p, f: (p * f, None), lambda *_: None, 1.0, factors, used, True)[0]

    value, gradient = jax.jit(jax.value_and_grad(product))(np.array([2.0, 3.0, 5.0, 7.0]), 3)
    assert (value, gradient.tolist()) == (30, [15, 10, 6, 0])


def test_a_singular_system_spoils_only_its_own_lane():
    found = solve_each(np.array([np.zeros((2, 2)), np.eye(2)]), np.array([0, 1.0]), np.ones((2, 2)))
    assert np.isnan(found[0]).all() and found[1].tolist() == [0.5, 0.5]
