"""Semblance of 120 traces, 1,500 samples and 100 velocities, beside the same sums in C."""

import ctypes
import subprocess
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
from timing import BASELINE, race, report

import jaxmoveout as jm

CMPS, WINDOW, LANES = 64, 17, 16
FLAGS = "-O3", "-march=native", "-fno-math-errno", "-fopenmp-simd", "-shared", "-fPIC"
model = jm.Model(
    [jm.Layer(jm.Isotropic(v, v / 2), jm.Plane(z)) for v, z in ((2.0, 0.8), (2.6, 1.7), (3.2, 2.8))]
)
offsets, velocities = np.linspace(0.025, 3, 120), np.linspace(1.5, 4.5, 100, dtype=np.float32)
line = [
    jm.synthetic_gather(model, offsets, 0.025 * cdp, duration=2.998, noise=0.2, cdp=cdp)
    for cdp in range(CMPS)
]
uneven = [replace(one, offset=one.offset * (1 + 0.001 * one.cdp)) for one in line[:16]]
with tempfile.TemporaryDirectory() as folder:
    built = f"{folder}/semblance.so"
    subprocess.run(["cc", *FLAGS, BASELINE / "semblance.c", "-o", built, "-lm"], check=True)
    library = ctypes.CDLL(built)


def in_c(gathers, at_once):
    """One gather at a time, or `LANES` gathers that share their offsets."""
    function = library.semblance if at_once == 1 else library.shared_semblance
    panels = np.empty((len(gathers), len(velocities), 1500), np.float32)
    for first in range(0, len(gathers), at_once):
        one, data = gathers[first], [each.data for each in gathers[first : first + at_once]]
        arrays = np.stack(data), one.distance.astype(np.float32), velocities, panels[first]
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]
        function(*one.data.shape, len(velocities), WINDOW, ctypes.c_float(one.dt), *pointers)
    return panels


def in_jax(gathers):
    return jm.semblance(gathers, velocities, window=WINDOW * line[0].dt, stretch=1e4)


for job, gathers in ("a line", line), ("CMPs with offsets of their own", uneven):
    sides = {"C": partial(in_c, gathers, 1), "jaxmoveout": partial(in_jax, gathers)}
    if gathers is line:
        sides["C, sharing the moveout"] = partial(in_c, gathers, LANES)
    results = race(sides)
    for code, (seconds, compiling, found) in results.items():
        # The codes treat the ends of the record differently.
        np.testing.assert_allclose(found[..., 20:1050], results["C"][2][..., 20:1050], atol=2e-3)
        report(f"semblance of {job}", code, len(gathers), "panels", seconds, compiling)
