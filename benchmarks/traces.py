"""A first `jaxmoveout invert` on wave-equation gathers: python benchmarks/traces.py LINE.sgy

The true model lies beside the gathers, and its last layer is a half-space. The start has ε = δ = 0
and no bottoms, and knows vp0 to 0.02 and kz to 0.03.
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jaxmoveout as jm

jax.config.update("jax_enable_x64", True)
gathers = Path(sys.argv[1]).resolve()
if not gathers.exists():
    print(f"{gathers.name} is not there, so it is left out", file=sys.stderr)
    sys.exit()
true = jm.Model(jm.read_model(gathers.with_suffix(".toml")).layers[:-1])
layers, prior, anisotropy = [], {}, {}
for n, layer in enumerate(true.layers, 1):
    medium = layer.medium
    if isinstance(medium, jm.TI):
        anisotropy |= {f"layer{n}.epsilon": medium.epsilon, f"layer{n}.delta": medium.delta}
        medium = replace(medium, epsilon=0.0, delta=0.0)
    layers.append(replace(layer, medium=medium, bottom=None))
    prior |= {f"layer{n}.vp0": 0.02} | ({f"layer{n}.kz": 0.03} if layer.kz else {})

with tempfile.TemporaryDirectory() as folder:
    start, at, depths = (Path(folder, name) for name in ("start.toml", "at.csv", "depths.csv"))
    jm.write_model(start, jm.Model(layers), jm.Constraints(fixed=["*.vs0"], prior=prior))
    x = np.array([gather.x for gather in jm.read_gathers(gathers)])
    jm.write_table(at, dict(x=x, y=0.0))
    words = ["invert", start, gathers, "--json", "--depths", depths, "--at", at]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "jaxmoveout", *words], capture_output=True, check=True
    )
    seconds, found = time.perf_counter() - began, jm.read_table(depths)

fitted = json.loads(done.stdout)["parameters"]
of_rock = [
    (fitted[name]["value"] - value, fitted[name]["std"]) for name, value in anisotropy.items()
]
exact = np.concatenate([jm.interface_depth(layer.bottom, x, 0.0) for layer in true.layers])
of_depth = 1000 * np.c_[found["depth"] - exact, found["sigma_depth"]]
for what, unit, (miss, std) in ("ε, δ", "", np.transpose(of_rock)), ("depth", "m, ", of_depth.T):
    job, worst = f"{gathers.name}: worst {what}", float(f"{np.abs(miss).max():.2g}")
    unit += f"{np.abs(miss / std).max():.1f} σ"
    print(json.dumps([job, "jaxmoveout", worst, unit, round(seconds, 1), None, None]))
