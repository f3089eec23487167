"""An edit of a problem is data: it neither compiles nor loads a program."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from common import PAPERS_NOISE, isotropic_start, model, new_programs, table
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.numerics import devices
from jaxmoveout.rays import batches

pytestmark = pytest.mark.quick
TRUTH, PICKS = model("tor_three"), table("tor_three.picks")
START = TRUTH.with_layer(0, epsilon1=0.1).with_layer(1, vs0=1.2)
FOUR = jm.Model([*TRUTH.layers, replace(TRUTH.layers[2], bottom=jm.Plane(4.5, 12.0, 10.0))])


def fit(start=START, picks=PICKS, loss="squares", **constraints):
    known = jm.Constraints(**constraints)
    return jm.invert(jm.Problem(start, picks, constraints=known, noise=PAPERS_NOISE, loss=loss))


EDITS = {
    "other values": lambda: fit(START.with_layer(2, vp0=3.1)),
    "a row dropped": lambda: fit(picks=PICKS.select(slice(1, None))),
    "rows shuffled and repeated": lambda: fit(picks=PICKS.select(np.arange(95) * 7 % 18)),
    "a column dropped": lambda: fit(picks=PICKS.select(columns=set(PICKS) - {"w12"})),
    "a parameter held": lambda: fit(fixed=["layer2.delta1", "layer1.bottom.dip"]),
    "a left-out number freed": lambda: fit(free=["*", "layer1.delta3"]),
    "a prior": lambda: fit(prior={"layer3.vp0": 0.03, "layer2.bottom.dip": 1.0}),
    "bounds": lambda: fit(bounds={"layer1.epsilon1": (0.0, 0.5)}),
    "another loss": lambda: fit(loss="cauchy"),
    "a layer removed": lambda: fit(
        jm.Model(START.layers[:2]), PICKS.select(PICKS["reflector"] < 3)
    ),
    "a layer added": lambda: fit(
        jm.Model([*START.layers, FOUR.layers[3]]), jm.predict(FOUR, at_four())
    ),
    "no bottoms": lambda: fit(isotropic_start(TRUTH, 0.8), PICKS.select(slice(9))),
}


def at_four():
    return dict(x=0.0, y=0.0, reflector=np.arange(1, 5)[:, None], mode=["P", "S1", "S2"])


@pytest.fixture(scope="module", autouse=True)
def _first_answers():
    fit(isotropic_start(TRUTH, 0.8), PICKS.select(slice(9)))
    jm.predict(TRUTH, PICKS)
    jm.zero_offset(TRUTH, 0.0, 0.0, 1)


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_gives_the_truth_with_the_programs_at_hand(edit):
    with new_programs() as seen:
        result = EDITS[edit]()
    assert seen == []
    assert result.converged
    assert result.values["layer1.epsilon1"] == pytest.approx(
        TRUTH.layers[0].medium.epsilon1, abs=1e-4
    )


def test_other_shapes_of_rays_need_no_program():
    with new_programs() as seen:
        found = jm.zero_offset(FOUR, PICKS["x"], PICKS["y"], PICKS["reflector"], PICKS["mode"])
    assert seen == []
    assert_allclose(found.tau0, PICKS["tau0"], atol=1e-8)


def test_a_new_program_would_be_noticed():
    with new_programs() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


def test_a_result_does_not_depend_on_the_calls_before_it():
    x = np.linspace(0, 0.1, 2000)
    first = jm.zero_offset(TRUTH, x, 0.0, 1).w
    with new_programs() as seen:
        later = [jm.zero_offset(TRUTH, x, 0.0, 1).w for _ in range(40)]
    assert seen == [] and np.array_equal(later[-1], first)


def test_an_accelerator_takes_large_batches_only_for_many_rays(monkeypatch):
    monkeypatch.setattr(batches, "on_accelerator", lambda: True)
    monkeypatch.setattr(devices, "on_accelerator", lambda: True)
    taken = [batches._takes_large_batches(count, long_job=True) for count in (600, 20_000)]
    assert taken == [False, True]
