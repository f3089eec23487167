"""Noise ensembles of three orthorhombic layers: the C solver, SciPy and the engine."""

import ctypes
import subprocess
import tempfile
import tomllib

import numpy as np
from numpy_picks import picks
from scipy.optimize import least_squares
from timing import BASELINE, baseline_problem, race, report

import jaxmoveout as jm

MEDIUM = [
    "vp0",
    "vs0",
    "epsilon1",
    "delta1",
    "gamma1",
    "epsilon2",
    "delta2",
    "gamma2",
    "x1_azimuth",
]
KEYS = [*MEDIUM, "bottom.depth", "bottom.dip", "bottom.azimuth"]
COUNTS = {"C, finite differences": 3072, "NumPy and SciPy": 16, "jaxmoveout": 3072}

layers = tomllib.loads((BASELINE / "tor_three.toml").read_text())["layer"]
truth = np.array([[*(one[key] for key in MEDIUM), *one["bottom"].values()] for one in layers])
prior = np.array([[one["prior"].get(key, 0.0) for key in KEYS] for one in layers])
weight = np.divide(1, prior, out=np.zeros_like(prior), where=prior > 0)
clean, rng = picks(truth[None])[0], np.random.default_rng(0)
sigma = np.abs(clean) * np.tile([0.01] * 3 + [0.02] * 3, 9)
data = rng.normal(clean, sigma, (3072, 54))
centres = rng.normal(truth, prior, (3072, *truth.shape))

with tempfile.TemporaryDirectory() as folder:
    flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
    subprocess.run(
        ["cc", *flags, BASELINE / "tor_baseline.c", "-o", f"{folder}/c.so", "-lm"], check=True
    )
    library = ctypes.CDLL(f"{folder}/c.so")


def in_c():
    fits, chi2, steps = np.empty_like(centres), np.empty(len(data)), np.empty(len(data), np.int32)
    arrays = centres, weight, data, sigma, fits, chi2, steps
    library.invert(len(data), 3, *(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
    return fits.reshape(len(fits), -1)


def scipy_fit(observed, centre):
    def residuals(models):
        models = models.reshape(-1, *truth.shape)
        return np.c_[(picks(models) - observed) / sigma, ((models - centre) * weight)[:, :, 0]]

    def jacobian(x):
        """All 36 differences in one batch."""
        both = residuals(x + 1e-7 * np.eye(37, 36, -1))
        return (both[1:] - both[0]).T / 1e-7

    return least_squares(
        lambda x: residuals(x)[0], centre.ravel(), jacobian, method="lm", ftol=1e-7
    ).x


def in_scipy():
    return np.array([scipy_fit(data[k], centres[k]) for k in range(COUNTS["NumPy and SciPy"])])


def in_jax():
    found = jm.ensemble(baseline_problem(), COUNTS["jaxmoveout"], progress=False)
    assert found["converged"].all()
    return (
        found["value"].sel(parameter=[f"layer{n}.{key}" for n in (1, 2, 3) for key in KEYS]).values
    )


results = race(dict(zip(COUNTS, (in_c, in_scipy, in_jax), strict=True)))
c, scipy, ours = (result for _, _, result in results.values())
np.testing.assert_allclose(ours.std(0), c.std(0), rtol=0.08)
np.testing.assert_allclose(scipy / c.std(0), c[: len(scipy)] / c.std(0), atol=0.02)
for name, (seconds, compiling, _) in results.items():
    report("ensemble, 3 layers", name, COUNTS[name], "inversions", seconds, compiling)
