"""The models and picks of Grechka, Pech and Tsvankin (2002).

The paper gives no vs0, so that is held at vp0/2. The curved interfaces and the fault are ours.
"""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

import jaxmoveout as jm


def vti_layers(media: list[tuple], bottoms: Sequence[jm.Plane | jm.Polynomial]) -> jm.Model:
    """A model of VTI layers over these bottoms. Each medium is (vp0, ε, δ), and vs0 is vp0/2."""
    pairs = zip(media, bottoms, strict=True)
    return jm.Model(
        [jm.Layer(jm.TI(vp0, vp0 / 2, *ratios), bottom) for (vp0, *ratios), bottom in pairs]
    )


def figure_3(dip: float, azimuth: float) -> jm.Model:
    """The two layers of the paper's Figure 3, given the first bottom's dip and azimuth
    (degrees).
    """
    return vti_layers(
        [(2.0, 0.15, 0.05), (3.0, 0.25, 0.1)],
        [jm.Plane(1.0, dip, azimuth), jm.Plane(3.0, 20.0, 0.0)],
    )


def figure_7(k1: float, k2: float) -> jm.Model:
    """The two layers of the paper's Figure 7, with ε = 0.2 and δ = k·ε in each."""
    media = [(1.0, 0.2, 0.2 * k1), (2.0, 0.2, 0.2 * k2)]
    return vti_layers(media, [jm.Plane(1.0, 30.0, 30.0), jm.Plane(3.0, 50.0, 0.0)])


def _polynomials(*tables: list) -> list[jm.Polynomial]:
    return [jm.Polynomial(np.array(table)) for table in tables]


CURVED_TWO = vti_layers(
    [(1.0, 0.2, 0.1), (2.0, 0.15, 0.05)],
    _polynomials(
        [[1.0, 0.05, 0.06], [0.15, -0.04, 0.0], [0.09, 0.0, 0.0]],
        [[2.2, -0.1, 0.03], [0.1, 0.02, 0.0], [-0.04, 0.0, 0.0]],
    ),
)
CURVED_THREE = vti_layers(
    [(1.8, 0.2, 0.1), (2.0, 0.15, 0.05), (2.3, 0.1, 0.03)],
    _polynomials(
        [[1.0, 0.05, 0.03], [0.1, -0.02, 0.0], [0.04, 0.0, 0.0]],
        [[2.0, -0.08, 0.02], [-0.05, 0.02, 0.0], [-0.02, 0.0, 0.0]],
        [[3.0, 0.06, -0.02], [0.12, 0.01, 0.0], [0.02, 0.0, 0.0]],
    ),
)


def picks_with_errors(
    model: jm.Model, x: npt.ArrayLike, y: npt.ArrayLike, time_error: float
) -> jm.Table:
    """Exact P picks of every reflector at the CMPs ``x`` and ``y`` (km), with standard deviations.

    The one-way time's is the fraction ``time_error`` of it. Each slope's is that fraction of the
    slope vector's length, which counts as at least 0.05 s/km. Each element of the NMO ellipse W
    gets 4 % of the mean of w11 and w22, which is 2 % in velocity.
    """
    reflectors = np.arange(1, len(model.layers) + 1)[:, None]
    picks = jm.predict(model, dict(x=np.ravel(x), y=np.ravel(y), reflector=reflectors, mode="P"))
    size = 0.02 * (picks["w11"] + picks["w22"])
    slope = time_error * np.maximum(np.hypot(picks["p1"], picks["p2"]), 0.05)
    errors = dict(tau0=time_error * picks["tau0"], p1=slope, p2=slope, w11=size, w12=size, w22=size)
    return jm.Table(picks, **{f"sigma_{name}": error for name, error in errors.items()})


def two_lines(count: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The x and y (km) of ``count`` CMPs, half on a line along x and half on one along y.

    The CMPs are ``spacing`` km apart, and the lines cross near x = y = 0. The first lies at half a
    spacing in y, so that no CMP is on both.
    """
    along = spacing * (np.arange(count // 2) - count / 4)
    return np.r_[along, 0 * along], np.r_[0 * along + spacing / 2, along]


def by_name(keys: str, *layers: Sequence[float | None]) -> dict[str, float]:
    """A printed table's numbers by parameter name, such as ``layer1.vp0``.

    ``keys`` lists the parameters, with spaces between. Each of ``layers`` holds their values in one
    layer, from the top down, with None for any that is to be left out.
    """
    return {
        f"layer{n}.{key}": value
        for n, values in enumerate(layers, 1)
        for key, value in zip(keys.split(), values, strict=True)
        if value is not None
    }
