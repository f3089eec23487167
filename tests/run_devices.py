"""Several devices. `make slow` runs this in a process that has four."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.numerics import compiling

HALF, ROCK = np.linspace(0.1, 1.6, 8), jm.TI(2.0, 1.0, 0.0, 0.0)
TIME = np.hypot(HALF, 1.5)
RAYS, ALL = PartitionSpec("rays"), PartitionSpec()
FLAT = jm.Model([jm.Layer(ROCK, jm.Plane(1.5))])
CURVED = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Polynomial(np.array([[1.5]])), kz=0.0)])


def times(earth, half):
    ends = jax.numpy.stack([half, 0 * half], -1)
    return jm.two_point(earth, -ends, ends, 1).time


def tau0(earth, x):
    return jm.zero_offset(earth, x, 0.0, 1).tau0


def check(function, earth, half, expected):
    """Times fall as 1/vp0."""

    def total(earth, half):
        found = function(earth, half)
        return found.sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(earth, half)
    assert_allclose(found, expected, rtol=1e-11)
    assert_allclose(gradient.layers[0].medium.vp0, -np.sum(expected) / 2, rtol=1e-9)
    assert len(found.sharding.device_set) == 4 and not found.sharding.is_fully_replicated


def spread(values, kind=AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("rays",), (kind,))
    return mesh, jax.device_put(values, NamedSharding(mesh, RAYS))


@pytest.mark.parametrize(
    ("function", "earth", "expected"), [(times, CURVED, TIME), (tau0, FLAT, 0.75 + 0 * HALF)]
)
def test_shard_map(function, earth, expected):
    mesh, half = spread(HALF)
    with jax.set_mesh(mesh):
        check(jax.shard_map(function, in_specs=(ALL, RAYS), out_specs=RAYS), earth, half, expected)


@pytest.mark.parametrize(("function", "expected"), [(times, TIME), (tau0, 0.75 + 0 * HALF)])
def test_sharded_positions(function, expected):
    assert_allclose(function(FLAT, spread(HALF)[1]), expected)
    check(function, FLAT, spread(HALF)[1], expected)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sharded_positions_within_their_mesh(kind):
    mesh, half = spread(HALF, kind)
    with jax.set_mesh(mesh):
        assert_allclose(tau0(FLAT, half), 0.75)
        check(tau0, FLAT, half, 0.75 + 0 * HALF)


def test_sharded_models():
    each = jax.jit(jax.vmap(lambda vp0: times(FLAT.with_layer(0, vp0=vp0), HALF)))
    assert_allclose(each(spread(2 + HALF, AxisType.Auto)[1]), 2 * TIME[None] / (2 + HALF[:, None]))


def test_ensembles_and_scans_keep_to_the_default_device(monkeypatch):
    problem = jm.Problem(FLAT, dict(x=0.0, y=0.0, reflector=1, mode=["P", "SV", "SH"]))
    gather = jm.synthetic_gather(FLAT, np.linspace(0.1, 2.0, 20))
    seen, settings = set(), compiling._settings
    monkeypatch.setattr(compiling, "_settings", lambda one: (seen.add(one.id), *settings(one)))
    with jax.default_device(jax.devices()[2]):
        assert jm.ensemble(problem, 40, chunk=5, progress=False)["converged"].all()
        assert_allclose(jm.scan([gather] * 5, progress=False)["vnmo"], [2.0] * 5, rtol=0.01)
    assert seen == {2}
