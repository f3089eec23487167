"""Which of the bottoms that a start leaves out become splines."""

import numpy as np
import pytest

import jaxmoveout as jm
from jaxmoveout.prestack.bottoms import HorizonDepths, with_curved_bottoms


@pytest.mark.parametrize(
    ("constraints", "splines"),
    [
        (jm.Constraints(), [True, True]),
        (jm.Constraints(prior={"*.bottom.curvature": 0.1}), [True, True]),
        (jm.Constraints(bounds={"layer1.bottom.dip": (0, 10)}), [False, True]),
        (jm.Constraints(prior={"shale.bottom.depth": (2.0, 0.1)}), [True, False]),
        (jm.Constraints(bounds={"*.bottom.dip": (0, 10)}), [False, False]),
        (jm.Constraints(ties={"layer2.bottom.dip": "layer1.bottom.dip"}), [False, False]),
    ],
)
def test_a_curved_horizon_gets_a_spline_unless_a_constraint_needs_its_plane(constraints, splines):
    x, rock = np.linspace(-1, 1, 21), jm.Isotropic(2.0, 1.0)
    domes = [HorizonDepths(np.c_[x, 0 * x], z + 0.1 * x**2, 2.0, np.ones(21, bool)) for z in (1, 2)]
    start = jm.Model([jm.Layer(rock), jm.Layer(rock, name="shale")])
    model, notes = with_curved_bottoms(start, constraints, domes, period=0.04)
    assert [isinstance(layer.bottom, jm.SplineSpacing) for layer in model.layers] == splines
    assert len(notes) == sum(splines)
