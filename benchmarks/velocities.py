"""Phase and group velocities of all three modes, beside batched ``eigh``."""

import jax
import numpy as np
from numpy_picks import VOIGT
from timing import race, report

import jaxmoveout as jm

MEDIUM = jm.Orthorhombic(2.4, 1.2, 0.3, 0.25, 0.08, -0.08, -0.1, 0.18, 0.05, 30.0, 20.0, 70.0)
MODES = ("S2", "S1", "P")
normals = np.random.default_rng(0).standard_normal((200_000, 3))
normals /= np.linalg.norm(normals, axis=1, keepdims=True)
tensor = np.asarray(jm.stiffness(MEDIUM))[VOIGT[:, :, None, None], VOIGT]
on_device = jax.device_put(normals)
by_pairs = tensor.transpose(1, 3, 0, 2).reshape(9, 9)


def with_eigh():
    matrices = (normals[:, :, None] * normals[:, None]).reshape(-1, 9) @ by_pairs
    values, vectors = np.linalg.eigh(matrices.reshape(-1, 3, 3))
    speed, motion = np.sqrt(values.T), vectors.transpose(2, 0, 1)
    flux = (motion[..., None] * motion[..., None, :]).reshape(-1, 9) @ by_pairs
    return speed, np.einsum("mnij,nj->mni", flux.reshape(3, -1, 3, 3), normals) / speed[..., None]


def with_engine():
    return [
        [f(MEDIUM, on_device, mode) for mode in MODES]
        for f in (jm.phase_velocity, jm.group_velocity)
    ]


results = race({"NumPy eigh": with_eigh, "jaxmoveout": with_engine})
(_, _, expected), (_, _, found) = results.values()
for one, other in zip(expected, map(np.array, found), strict=True):
    assert np.isnan(other).mean() < 1e-4 and np.nanmax(np.abs(one - other)) < 1e-7
for name, (seconds, compiling, _) in results.items():
    report("phase and group velocity", name, len(normals), "directions", seconds, compiling)
