"""Reference files, models and independent formulas that several test modules use."""

import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxmoveout as jm
from jaxmoveout.cli.main import main
from jaxmoveout.numerics import store

REFERENCE = Path(__file__).parent / "reference"
STORED = Path(__file__).parent / "stored"
PAPERS_NOISE = "tau0=1%,p=1%,w=2%"
THREE_MODES = ["P", "S1", "S2"]
PICK_KEYS = ["x", "y", "reflector", "mode"]
TIME_KEYS = ["sx", "sy", "rx", "ry", "reflector", "down", "up"]
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
EVENT = dict(t0=1.2, w11=0.14, w12=0.02, w22=0.11, eta1=0.2, eta2=0.06, eta3=0.13, eta_azimuth=40.0)


def equation_12(event, offset):
    angle, x2 = np.arctan2(offset[:, 1], offset[:, 0]), (offset**2).sum(1)
    cos, sin = np.cos(angle), np.sin(angle)
    v2 = 1 / (event["w11"] * cos**2 + 2 * event["w12"] * cos * sin + event["w22"] * sin**2)
    sin2 = np.sin(angle - np.radians(event["eta_azimuth"])) ** 2
    eta = event["eta1"] * sin2 + event["eta2"] * (1 - sin2) - event["eta3"] * sin2 * (1 - sin2)
    start = event["t0"] ** 2
    return np.sqrt(start + x2 / v2 - 2 * eta * x2**2 / (v2 * (start * v2 + (1 + 2 * eta) * x2)))


def model(name):
    return jm.read_model(REFERENCE / f"{name}.toml")


def table(name):
    return jm.read_table(REFERENCE / f"{name}.csv")


def at_origin(layers, modes=THREE_MODES):
    return dict(x=0.0, y=0.0, reflector=np.arange(1, layers + 1)[:, None], mode=modes)


def aligned(vp0, vs0, ratios=(0.0,) * 6, x1_azimuth=0.0, bottom=None):
    """``ratios`` are ε1, ε2, δ1, δ2, γ1 and γ2."""
    medium = jm.Orthorhombic(vp0, vs0, *ratios[:4], None, *ratios[4:], x1_azimuth)
    return jm.Layer(medium, bottom, aligned=True)


def isotropic_start(truth, factor):
    return jm.Model([aligned(factor * a.medium.vp0, factor * a.medium.vs0) for a in truth.layers])


def christoffel(stiffness, normals):
    """Velocities, polarizations and group velocities by NumPy's eigh, fastest mode first."""
    tensor = np.asarray(stiffness)[VOIGT[:, :, None, None], VOIGT]
    normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
    values, vectors = np.linalg.eigh(np.einsum("ijkl,nj,nl->nik", tensor, normals, normals))
    speeds, motion = np.sqrt(values.T[::-1]), vectors.transpose(2, 0, 1)[::-1]
    group = np.einsum("ijkl,mnj,mnk,nl->mni", tensor, motion, motion, normals)
    return speeds, motion, group / speeds[..., None]


def central_differences(function, x, step=1e-6):
    columns = [function(x + step * e) - function(x - step * e) for e in np.eye(len(x))]
    return np.stack(columns, -1) / (2 * step)


def assert_same_numbers(found, expected, tolerance):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for one, other in pairs:
        np.testing.assert_allclose(one, other, atol=tolerance, rtol=0, equal_nan=False)


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(word) for word in words])
        except SystemExit as end:
            return Run(end.code or 0, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def trace(name, source, receiver, *event):
    """Two-point rays in a reference model, always as a batch of NumPy arrays."""
    ends = (np.reshape(one, (-1, 2)) for one in (source, receiver))
    return jax.device_get(jm.two_point(model(name), *ends, *event))


@contextlib.contextmanager
def new_programs():
    """Yields a list that takes the name of each program compiled, or loaded from the store."""
    seen = []

    def compiled(event, *_, fun_name="", **__):
        seen.extend([fun_name] * ("backend_compile" in event))

    def loaded(path, device):
        seen.append(path.name)
        return load(path, device)

    load = store._load
    jax.monitoring.register_event_duration_secs_listener(compiled)
    try:
        with mock.patch.object(store, "_load", loaded):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(compiled)
