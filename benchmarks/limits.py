"""The sizes of the errors that the manual's Limits sections state: limits.py shear|eta|dome

`shear` measures PP + PS = SS, `eta` interval and effective η, and `dome` the error bars of the
depth conversion in `examples`. The truth comes from rays, or for the dome from closed forms.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from timing import report_value, rms

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping import MODEL_1, MODEL_3, build

ROOT = Path(__file__).resolve().parents[1]
KEYS = "sx", "sy", "rx", "ry", "reflector", "down", "up"
SHALE = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.3, 0.1, 0.15), jm.Plane(1.0, 15.0))])


def report(job, value, unit):
    report_value(job, "jaxmoveout", value, unit)


def traced(model, *keys):
    return jm.predict(model, dict(zip(KEYS, keys, strict=True))).select(columns=[*KEYS, "time"])


def with_noise(times, std, seed):
    return jm.Table(times, time=np.random.default_rng(seed).normal(times["time"], std))


def shear():
    def recorded(along, across=(0.0,)):
        grid = np.meshgrid(along, across, along, across)
        return traced(SHALE, *map(np.ravel, grid), 1, "P", [["P"], ["SV"]])

    for spacing, half in (0.1, 1.5), (0.3, 1.5), (0.1, 3.0), (0.5, 4.0):
        found = jm.pp_ps_to_ss(recorded(np.arange(-half, half + 0.01, spacing)))
        error = np.abs(found["time"] - traced(SHALE, *(found[key] for key in KEYS))["time"])
        job = f"SS times, stations {1000 * spacing:.0f} m apart over {2 * half:g} km"
        report(f"{job}: worst of all", 1000 * np.nanmax(error), "ms")
        report(f"{job}: worst that is ok", 1000 * np.nanmax(error[found["status"] == "ok"]), "ms")

    true = jm.predict(SHALE, dict(x=0.0, y=0.0, reflector=1, mode="SV")).row(0)
    surveys = {"line": [np.linspace(-0.9, 0.9, 31)], "area": [np.linspace(-0.4, 0.4, 7)] * 2}
    for survey, stations in surveys.items():
        times = recorded(*stations)
        events = (jm.pp_ps_to_ss(with_noise(times, 0.002, seed)) for seed in range(20))
        picks = [jm.picks_from_times(one, 0.0, 0.0).row(0) for one in events]
        along = {"p_line": true["p1"], "vnmo": true["w11"] ** -0.5}
        for name, value in (true | along).items():
            if f"sigma_{name}" in picks[0]:
                ratios = [(one[name] - value) / one[f"sigma_{name}"] for one in picks]
                report(f"SS picks, {survey}: true over stated error in {name}", rms(ratios), "rms")


def eta():
    for spread in 1.5, 2.0, 3.0:
        half = np.linspace(0.025, spread / 2, 60)
        top = traced(build(MODEL_1), -half, 0.0, half, 0.0, 2, "P", "P")
        half = np.linspace(0.025, 1.5, 60)
        bottom = traced(build(MODEL_1), -half, 0.0, half, 0.0, 3, "P", "P")
        times = {key: np.r_[top[key], bottom[key]] for key in (*KEYS, "time")}
        error = jm.strip(times, "eta", "exact")["eta"][-1] - MODEL_1[2].eta1
        report(f"η under a missing reflector, top event to {spread} km", error, "error")

    angle = np.radians(np.arange(0, 180, 15.0))[:, None]

    def gather(offsets, reflector):
        x, y = (np.ravel(one(angle) * offsets) / 2 for one in (np.cos, np.sin))
        return traced(build(MODEL_3), -x, -y, x, y, reflector, "P", "P")

    times = jm.Table(gather(np.linspace(0.05, 3, 30), [[2], [3]]), sigma_time=0.002)
    layers = [
        jm.strip(with_noise(times, 0.002, seed), "orthorhombic", "dix").row(1)
        for seed in range(100)
    ]
    for name in "eta1", "eta2", "eta3", "eta_azimuth":
        scatter = np.std([one[name] for one in layers])
        stated = rms([one[f"sigma_{name}"] for one in layers])
        report(f"misaligned layers: scatter over stated error in {name}", scatter / stated, "")

    # The rays' η follows from their quartic coefficient, found from t² at two short offsets.
    event, offsets = jm.Table(jm.effective_moveout(build(MODEL_3))).row(2), np.array([0.1, 0.2])
    cos, sin = np.cos(angle), np.sin(angle)
    w = event["w11"] * cos**2 + 2 * event["w12"] * cos * sin + event["w22"] * sin**2
    time = gather(offsets, 3)["time"].reshape(-1, 2)
    near, far = ((time**2 - event["t0"] ** 2 - w * offsets**2) / offsets**4).T
    of_rays = -(4 * near - far) / 3 * event["t0"] ** 2 / w[:, 0] ** 2 / 2
    sin2 = np.sin(angle[:, 0] - np.radians(event["eta_azimuth"])) ** 2
    given = event["eta1"] * sin2 + event["eta2"] * (1 - sin2) - event["eta3"] * sin2 * (1 - sin2)
    report("effective η of orthorhombic layers", np.abs(given - of_rays).max(), "worst error")


def dome(seeds=6):
    sys.path.insert(0, str(ROOT / "tools"))
    import dome_example as example

    places, ratios = example.grid(21, 2.0), []
    true = np.array([jax.vmap(example.bottom, (None, 0))(n, places)[:, 2] for n in (0, 1)])
    x, y = (places + example.ORIGIN / 1000).T
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as name:
            example.write(folder := Path(name), seed)
            files = folder / "dome.top.dat", folder / "dome.base.dat"
            problem = jm.read_problem(
                ROOT / "examples" / "dome.start.toml",
                folder / "dome.velocities.csv",
                folder / "dome.tops.csv",
                horizons=dict(zip(example.NAMES, files, strict=True)),
            )
        result = jm.invert(problem, progress=False)
        depth, std = result.depth(np.array([[1], [2]]), x[None], y[None])
        ratios.append((depth - true) / std)
        report(f"dome, seed {seed}: δ, which is 0.1", result.values["layer2.delta"], "")
    for n, name in enumerate(example.NAMES):
        report(f"dome: true over stated error of {name}", rms(np.array(ratios)[:, n]), "rms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.InputWarning)
    {"shear": shear, "eta": eta, "dome": dome}[sys.argv[1]]()
