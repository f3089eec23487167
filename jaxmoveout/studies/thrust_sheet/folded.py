"""The thrust sheet as it really is: one folded TI layer, whose symmetry axis turns smoothly.

This is the physical model of Grechka, Pech, Tsvankin and Han (2001), which `blocks` approximates by
four plane blocks. V0 is the P velocity along the axis, which is normal to the sheet's floor.
"""

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report, panels
from jaxmoveout.studies.thrust_sheet import blocks
from jaxmoveout.studies.thrust_sheet.blocks import BASE, DELTA, EPSILON, THICKNESS, V0, VISO

NODES = np.linspace(-2.0, 4.0, 21)  # km along the line
GAP = 0.002  # km between the flat floor and the base, which would otherwise be hidden
RAYS = 600  # how many times are fitted
NOISE = 0.001  # s, their standard deviation


def folded_sheet() -> jm.Model:
    """The model with the sheet as one folded layer, between two of plexiglass.

    Its roof and floor are splines whose controls lie on those of the blocks.
    """
    planes = blocks.whole_sheet().interfaces

    def surface(side: str, flat: float) -> jm.Spline:
        """The spline of the sheet's "roof" or "floor", no deeper than ``flat``, its level part
        (km).
        """
        depths = [
            jm.interface_depth(planes[f"{name}_{side}"], NODES, 0.0) for name in blocks.BLOCKS[1:]
        ]
        return jm.Spline(np.minimum(np.min(depths, 0), flat)[:, None], (NODES[0], NODES[-1]))

    plexiglass = jm.Isotropic(VISO, VISO / 2)
    sheet = jm.Layer(jm.TI(V0, V0 / 2, EPSILON, DELTA), surface("floor", BASE - GAP), aligned=True)
    above = jm.Layer(plexiglass, surface("roof", BASE - THICKNESS))
    return jm.Model([above, sheet, jm.Layer(plexiglass, jm.Plane(BASE))])


def folded_layer() -> Report:
    """Report the sheet's V0, ε and δ, fitted to noisy times from the base with its shape known."""
    truth, rng = folded_sheet(), np.random.default_rng(0)
    middle, half = rng.uniform(0.0, 1.6, RAYS), rng.uniform(0.05, 0.9, RAYS)
    keys = jm.Table(
        sx=middle - half, sy=0.0, rx=middle + half, ry=0.0, reflector=3, down="P", up="P"
    )
    exact = jm.predict(truth, keys)
    times = jm.Table(keys, time=exact["time"] + NOISE * rng.normal(size=RAYS)).select(
        exact["status"] == "ok"
    )
    names = {"V0 (km/s)": ("vp0", V0), "epsilon": ("epsilon", EPSILON), "delta": ("delta", DELTA)}
    known = jm.Constraints(free=[f"layer2.{key}" for key, _ in names.values()])
    start = truth.with_layer(1, vp0=VISO, epsilon=0.0, delta=0.0)
    result = jm.invert(
        jm.Problem(start, times, constraints=known, noise={"time": NOISE}), progress=False
    )
    rows = [
        (
            label,
            f"{true:g}",
            f"{result.values[f'layer2.{key}']:.3f} ± {result.std[f'layer2.{key}']:.3f}",
        )
        for label, (key, true) in names.items()
    ]
    figure, (ax,) = panels(1, (9.5, 4.4))
    ends = np.c_[np.linspace(0.0, 3.6, 25), np.zeros(25)]
    rays = jm.two_point(truth, ends - [0.2, 0], ends + [0.2, 0], 3)
    jm.plot.section(truth, rays, ax=ax, parameter="tilt")
    ax.set(xlabel="distance along the line (km)", aspect="equal")
    notes = [
        f"{times.rows} times from the base, with {1000 * NOISE:g} ms of noise.",
        "The start is plexiglass throughout.",
    ]
    return Report(
        "The sheet as one folded layer",
        ["parameter", "actual", "fitted"],
        rows,
        notes,
        {"thrust-sheet-folded": figure},
    )
