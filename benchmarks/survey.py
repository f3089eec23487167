"""Three splines fitted to noisy picks from a flat start, as a command with an empty cache."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import timing  # noqa: F401

import jaxmoveout as jm

SPACING, SPEEDS, DEPTHS = 0.25, (2.0, 2.6, 3.2), (0.7, 1.4, 2.1)
NOISE = {"tau0": 0.002, "p1": 0.002, "p2": 0.002, "w11": 0.004, "w12": 0.003, "w22": 0.004}


def earth(nodes, relief, factor):
    half = SPACING * (nodes - 1) / 2
    x, y = np.meshgrid(*[np.linspace(-half, half, nodes)] * 2, indexing="ij")
    layers = []
    for n, (speed, depth) in enumerate(zip(SPEEDS, DEPTHS, strict=True)):
        shape = 0.07 * np.sin(1.3 * x + n) * np.cos(1.1 * y - 2 * n) + 0.015 * (x - n * y / 2)
        bottom = jm.Spline(factor * depth + relief * shape, (-half, half), (-half, half))
        layers.append(jm.Layer(jm.Isotropic(factor * speed, speed / 2), bottom))
    return jm.Model(layers), half


def noisy_picks(truth, half, side):
    x, y = np.meshgrid(*[np.linspace(-half, half, side)] * 2)
    picks = jm.predict(truth, dict(x=x, y=y, reflector=[[[1]], [[2]], [[3]]], mode="P"))
    assert (picks["status"] == "ok").all()
    rng = np.random.default_rng(0)
    noisy = {n: picks[n] + std * rng.standard_normal(picks.rows) for n, std in NOISE.items()}
    return jm.Table(picks, **noisy)


def main(nodes, side, folder):
    (truth, half), (start, _) = earth(nodes, 1.0, 1.0), earth(nodes, 0.0, 1.1)
    held = jm.Constraints(fixed=["*.vs0"], prior={"*.curvature": 0.2})
    jm.write_model(folder / "start.toml", start, held)
    jm.write_table(folder / "picks.csv", picks := noisy_picks(truth, half, side))
    noise = ",".join(f"{name}={std}" for name, std in NOISE.items())
    words = ["invert", "start.toml", "picks.csv", "--noise", noise, "-o", "fitted.toml"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jaxmoveout", *words], cwd=folder, check=True)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)[2]
    x, y = np.meshgrid(*[np.linspace(-half, half, 101)] * 2)
    pairs = zip(truth.layers, jm.read_model(folder / "fitted.toml").layers, strict=True)
    errors = [np.subtract(*(jm.interface_depth(a.bottom, x, y) for a in pair)) for pair in pairs]
    job = f"3 splines of {nodes} x {nodes}, {picks.rows:,} picks"
    worst = round(1000 * np.abs(errors).max(), 1)
    row = [job, "jaxmoveout", worst, "m off at worst", round(seconds, 1), None, round(peak / 1024)]
    print(json.dumps(row))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(*map(int, sys.argv[1:3]), Path(scratch))
