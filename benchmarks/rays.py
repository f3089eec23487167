"""Two-point reflections through five layers."""

import numpy as np
from timing import peer, race, report

import jaxmoveout as jm

laytracer, pandas = peer("laytracer"), peer("pandas")
SPEEDS, DEPTHS = np.array([1.8, 2.2, 2.6, 3.0, 3.5, 4.0]), 0.4 * np.arange(6)
COUNTS = {"LayTracer": 2000, "jaxmoveout": 50_000}
rng = np.random.default_rng(0)
distance, angle = rng.uniform(0.05, 4.0, 50_000), rng.uniform(0, 2 * np.pi, 50_000)
offset = distance[:, None] * np.c_[np.cos(angle), np.sin(angle)]

flat = jm.Model(
    [
        jm.Layer(jm.Isotropic(v, v / 2), jm.Plane(z))
        for v, z in zip(SPEEDS, DEPTHS[1:], strict=False)
    ]
)
ratios = 0.2, 0.1, 0.1, 0.03, 0.02, 0.15, 0.05
dipping = jm.Model(
    [
        jm.Layer(
            jm.Orthorhombic(v, v / 2, *ratios, 35.0 * n),
            jm.Plane(DEPTHS[n + 1], 4.0 + n, 10.0 * n),
            True,
        )
        for n, v in enumerate(SPEEDS[:5])
    ]
)
frame = pandas.DataFrame(dict(Depth=1000 * DEPTHS, Vp=1000 * SPEEDS, Vs=500 * SPEEDS))
receivers = 1000 * np.c_[offset, 0 * distance][: COUNTS["LayTracer"]]


def with_laytracer():
    options = dict(reflection=[(2000.0, "P")], requested=["travel_times"], n_jobs=1, verbose=False)
    return laytracer.trace_rays(np.zeros(3), receivers, frame, **options).travel_times


results = race(
    {"LayTracer": with_laytracer, "jaxmoveout": lambda: jm.two_point(flat, [0, 0], offset, 5).time}
)
(_, _, expected), (_, _, found) = results.values()
np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-6)
for name, (seconds, compiling, _) in results.items():
    report("rays, 5 flat isotropic layers", name, COUNTS[name], "rays", seconds, compiling)

((seconds, compiling, found),) = race(
    {"": lambda: jm.two_point(dipping, -offset / 2, offset / 2, 5)}
).values()
assert (found.status == jm.Status.OK).all()
report("rays, 5 dipping orthorhombic", "jaxmoveout", len(offset), "rays", seconds, compiling)
