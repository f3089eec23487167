import numpy as np
import pytest
from common import model, table

import jaxmoveout as jm

STORED = "tests/stored/ensemble.nc"
NAMED = model("vti_converted").with_layer(0, name=r"$\broken{$")


def rays():
    return jm.zero_offset(NAMED, [0.0, 0.5], 0.0, 1)


@pytest.mark.parametrize(
    "draw",
    [
        lambda root: jm.plot.section(NAMED, rays()),
        lambda root: jm.plot.view3d(NAMED, rays()),
        lambda root: jm.plot.ellipses(table("tor_three.picks")),
        lambda root: jm.plot.time_surface(table("vti_converted.times")),
        lambda root: jm.plot.spreads(jm.read_ensemble(root / STORED)),
        lambda root: jm.plot.trade_offs(
            jm.read_ensemble(root / STORED), ["layer1.vp0", "layer1.vs0"]
        ),
    ],
)
def test_axes_have_labels_with_units(draw, tmp_path, pytestconfig):
    figure = draw(pytestconfig.rootpath)
    assert all("(" in ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes if ax.get_visible())
    jm.plot.save(figure, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 5000


def test_a_drawn_ellipse_has_the_picks_velocities():
    pick = dict(x=0, y=0, reflector=1, mode="P", w11=0.25, w12=0.0, w22=0.16)
    assert np.abs(jm.plot.ellipses(pick).axes[0].lines[0].get_xydata()).max(0) == pytest.approx(
        [2, 2.5]
    )
