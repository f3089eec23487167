"""Semblance of 120 traces, 1,500 samples and 100 velocities."""

import numpy as np
from timing import peer, race, report

import jaxmoveout as jm

seiskit, pandas, analysis = peer("seiskit"), peer("pandas"), peer("seiskit.proc.velocity")
model = jm.Model(
    [jm.Layer(jm.Isotropic(v, v / 2), jm.Plane(z)) for v, z in ((2.0, 0.8), (2.6, 1.7), (3.2, 2.8))]
)
gather = jm.synthetic_gather(model, np.linspace(0.025, 3, 120), duration=2.998, noise=0.2)
theirs = seiskit.SeismicData(
    gather.data, gather.dt, pandas.DataFrame(dict(offset=1000 * gather.offset[:, 0]))
)
velocities, window = np.linspace(1.5, 4.5, 100), 17 * gather.dt

results = race(
    {
        "seiskit": lambda: analysis.semblance(theirs, 1500, 4500, 100, window)[1].T,
        "jaxmoveout, panel": lambda: jm.semblance(gather, velocities, window=window, stretch=1e4),
        "jaxmoveout, panel, picks and errors": lambda: jm.scan(
            gather, vmin=1.5, vmax=4.5, progress=False
        ),
    },
    rounds=15,
)
expected, found, events = (result for _, _, result in results.values())
# The two treat the ends of the record differently.
np.testing.assert_allclose(found[:, 20:1050], expected[:, 20:1050], atol=2e-3)
assert events.rows == 3
for name, (seconds, compiling, _) in results.items():
    report("semblance", name, 120 * 1500 * 100, "lookups", seconds, compiling)
