"""What a velocity gradient costs: the same rays through three dipping layers, with and without.

Then what a warm start saves, after every number of the model has changed by 0.5 %.
"""

from dataclasses import replace

import jax
import numpy as np
from timing import race, report

import jaxmoveout as jm

RAYS = 20_000
SPEEDS, BOTTOMS = (1.8, 2.4, 3.0), (0.7, 1.4, 2.1)
ROCKS = {
    "isotropic": lambda v, n: jm.Isotropic(v, v / 2),
    "VTI": lambda v, n: jm.TI(v, v / 2, 0.2, 0.1),
    "orthorhombic": lambda v, n: jm.Orthorhombic(
        v, v / 2, 0.2, 0.1, 0.1, 0.03, 0.02, 0.15, 0.05, 35.0 * n
    ),
}
rng = np.random.default_rng(0)
midpoint, half = rng.uniform(-1, 1, (2, RAYS, 2))


def earth(rock, **gradient):
    planes = [jm.Plane(depth, 4.0 + n, 10.0 * n) for n, depth in enumerate(BOTTOMS)]
    return jm.Model(
        [
            jm.Layer(rock(speed, n), plane, **gradient, datum=plane.depth - 0.35)
            for n, (speed, plane) in enumerate(zip(SPEEDS, planes, strict=True))
        ]
    )


def rays(model):
    return jm.predict(model, dict(**ends, reflector=3, down="P", up="P"))


def picks(model):
    return jm.predict(model, dict(x=midpoint[:, 0], y=midpoint[:, 1], reflector=3, mode="P"))


ends = dict(zip(("sx", "sy", "rx", "ry"), np.c_[midpoint - half, midpoint + half].T, strict=True))
for job, name in [*((rays, name) for name in ROCKS), (picks, "VTI")]:
    plain, graded = earth(ROCKS[name]), earth(ROCKS[name], kx=0.05, kz=0.5)
    sides = {"homogeneous": plain, "gradient": graded}
    results = race({side: lambda m=model, job=job: job(m) for side, model in sides.items()})
    for side, (seconds, compiling, found) in results.items():
        assert (found["status"] == "ok").all()
        report(f"{job.__name__}, {name}, {side}", "jaxmoveout", RAYS, "rays", seconds, compiling)

bumps = 0.03 * rng.normal(size=(3, 9, 9))
splines = [
    jm.Spline(z + one, (-3.0, 3.0), (-3.0, 3.0)) for z, one in zip(BOTTOMS, bumps, strict=True)
]
curved = [replace(a, bottom=b) for a, b in zip(earth(ROCKS["VTI"]).layers, splines, strict=True)]
pairs = midpoint - half, midpoint + half, 3
for name, old in {"splines": jm.Model(curved), "gradient": graded}.items():
    new = jax.tree.map(lambda number: 1.005 * number, old)
    starts = {"cold": None, "warm": jm.two_point(old, *pairs, return_rays=True)[1]}
    results = race(
        {
            way: lambda m=new, one=one: jm.two_point(m, *pairs, start=one).time
            for way, one in starts.items()
        }
    )
    np.testing.assert_allclose(results["warm"][2], results["cold"][2], atol=1e-10, equal_nan=False)
    for way, (seconds, compiling, _) in results.items():
        report(f"rays, VTI, {name}, {way}", "jaxmoveout", RAYS, "rays", seconds, compiling)
