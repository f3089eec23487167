"""What a velocity gradient costs: the same rays through three dipping layers, with and without."""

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
