"""S1 and S2 in rock of low symmetry that happens to be isotropic."""

import jax
import numpy as np
import optax
import pytest
from common import PAPERS_NOISE, THREE_MODES, aligned
from numpy.testing import assert_allclose

import jaxmoveout as jm

VOIGT = np.diag([2.0] * 3 + [1.0] * 3) + np.pad(np.full((3, 3), 2.0), (0, 3))
ROCKS = jm.Orthorhombic(2.0, 1.0, gamma1=0.0, gamma2=0.0), jm.Anisotropic(VOIGT)


@pytest.mark.parametrize("rock", ROCKS, ids=["orthorhombic", "stiffness"])
def test_both_waves_have_the_isotropic_times_and_ellipses(rock):
    earth, modes = jm.Model([jm.Layer(rock, jm.Plane(1.0, 30.0, 40.0))]), ["S1", "S2"]
    picks, (dip, azimuth) = jm.zero_offset(earth, 0.0, 0.0, 1, modes), np.radians([30, 40])
    slope = np.sin(dip) * np.array([np.cos(azimuth), np.sin(azimuth)])
    assert_allclose(picks.tau0, np.cos(dip), atol=1e-12, rtol=0)
    assert_allclose(picks.w, [np.eye(2) - np.outer(slope, slope)] * 2, atol=1e-10, rtol=0)
    for mode in modes:
        assert_allclose(jm.group_velocity(rock, [0.6, 0.0, 0.8], mode), [0.6, 0, 0.8], atol=1e-12)


@pytest.mark.parametrize("gammas", [(4e-4, 0.0), (0.0, 4e-4)])
def test_s1_is_the_faster_however_slight_the_splitting(gammas):
    rock = jm.Orthorhombic(2.0, 1.0, gamma1=gammas[0], gamma2=gammas[1])
    picks = jm.zero_offset(jm.Model([jm.Layer(rock, jm.Plane(1.0))]), 0.0, 0.0, 1, ["S1", "S2"])
    assert_allclose(picks.tau0, sorted([1, np.sqrt((1 + 2 * gammas[1]) / (1 + 2 * gammas[0]))]))


def test_two_point_rays_do_too():
    earth = jm.Model([jm.Layer(ROCKS[0], jm.Plane(1.5))])
    found = jm.two_point(earth, [0.0, 0.0], [2.4, 3.2], 1, ["S1", "S2", "S1"], ["S1", "S2", "S2"])
    assert_allclose(found.time, 5.0, atol=1e-11, rtol=0)


@pytest.mark.slow
def test_the_loss_falls_along_its_gradient_and_lbfgs_finds_the_rock():
    truth = aligned(2.0, 1.0, (0.2, 0.1, 0.1, -0.05, 0.15, 0.05), 20.0, jm.Plane(1.0, 30.0, 40.0))
    picks = jm.predict(jm.Model([truth]), dict(x=0.0, y=0.0, reflector=1, mode=THREE_MODES))
    start = jm.Model([aligned(2.1, 1.05, bottom=jm.Plane(1.1, 25.0, 30.0))])
    known = jm.Constraints(prior={"layer1.vp0": (2.0, 0.02)})
    problem = jm.Problem(start, picks, constraints=known, noise=PAPERS_NOISE)
    optimizer, both = optax.lbfgs(), jm.jit(jax.value_and_grad(problem.loss))
    loss, gradient = both(problem.start)
    downhill = gradient / np.linalg.norm(gradient)
    assert all(both(problem.start - step * downhill)[0] < loss for step in (1e-5, 0.1))

    @jm.jit
    def update(x, memory, value, gradient):
        extras = dict(value=value, grad=gradient, value_fn=problem.loss)
        change, memory = optimizer.update(gradient, memory, x, **extras)
        return x + change, memory

    x, memory = problem.start, optimizer.init(problem.start)
    for _ in range(600):
        x, memory = update(x, memory, *both(x))
    assert both(x)[0] < 1e-6
    assert_allclose(
        jax.tree.leaves(problem.model_at(x)), jax.tree.leaves(truth), atol=2e-3, rtol=2e-3
    )
