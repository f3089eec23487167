"""Wang and Tsvankin (2009): interval η by VILS and by Dix-type differentiation.

Each test makes a gather of the target's top and bottom, scans it, and gives the same two events to
all three methods. Time errors go on the bottom event alone.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Layers: TypeAlias = Sequence[tuple[float, ...]]  # rows as in MODEL_1
TimeError: TypeAlias = Callable[[np.ndarray], np.ndarray]  # in s, at offsets (traces, 2) in km

METHODS: tuple[Literal["vils", "dix", "exact"], ...] = ("vils", "dix", "exact")
# Thickness (km), two-way time (s), V1 and V2 (km/s), η1, η2, η3, and the azimuth of x1.
MODEL_1 = [
    (0.7, 0.7, 2.1, 2.1, 0, 0, 0, 0),
    (0.3, 0.25, 2.52, 2.52, 0.1, 0.1, 0, 0),
    (0.5, 0.39, 2.78, 2.78, 0.2, 0.2, 0, 0),
]
MODEL_2 = [
    (0.5, 0.5, 2.0, 2.0, 0, 0, 0, 0),
    (0.5, 0.41, 2.49, 2.49, 0.05, 0.05, 0, 0),
    (0.5, 0.39, 3.18, 2.64, 0.2, 0.06, 0.13, 30),
]
MODEL_3 = [
    (0.3, 0.3, 2.0, 2.0, 0, 0, 0, 0),
    (0.7, 0.58, 2.56, 3.06, 0.05, 0.07, 0.02, 30),
    (0.5, 0.39, 3.68, 2.73, 0.24, 0.12, -0.1, 70),
]


def build(layers: Layers, first_dip: float = 0.0) -> jm.Model:
    """The paper gives no vs0, so it is vp0/2."""
    built, depth = list[jm.Layer](), 0.0
    for thickness, t0, v1, v2, eta1, eta2, eta3, azimuth in layers:
        vp0, depth = 2 * thickness / t0, depth + thickness
        delta1, delta2 = ((v1 / vp0) ** 2 - 1) / 2, ((v2 / vp0) ** 2 - 1) / 2
        epsilon1, epsilon2 = eta1 * (1 + 2 * delta1) + delta1, eta2 * (1 + 2 * delta2) + delta2
        delta3 = ((1 + 2 * epsilon1) / (1 + 2 * epsilon2) / (1 + 2 * eta3) - 1) / 2
        medium = jm.Orthorhombic(
            vp0, vp0 / 2, epsilon1, epsilon2, delta1, delta2, delta3, x1_azimuth=float(azimuth)
        )
        built.append(jm.Layer(medium, jm.Plane(depth, 0.0 if built else first_dip)))
    return jm.Model(built)


def _spread(layers: Layers, lines: int) -> np.ndarray:
    """Out to twice the depth of the bottom."""
    distance = np.linspace(0, 2 * sum(layer[0] for layer in layers), 61 if lines == 1 else 31)[1:]
    azimuth = np.radians(10.0 * np.arange(lines))
    return np.stack([np.outer(f(azimuth), distance).ravel() for f in (np.cos, np.sin)], 1)


def _errors(
    layers: Layers, lines: int, error: TimeError, dip: float = 0.0
) -> tuple[list[tuple], jm.Gather, jm.Table]:
    """Each method's largest error in velocity (%) and in η. Also the gather and its events."""
    offset, moveout = _spread(layers, lines), "eta" if lines == 1 else "orthorhombic"
    shifts = np.stack([np.zeros(len(offset)), error(offset)])
    gather = jm.synthetic_gather(
        build(layers, dip), offset, reflectors=[2, 3], time_error=shifts, duration=2.2
    )
    times = np.cumsum([layer[1] for layer in layers])[1:].tolist()
    events = jm.scan(gather, moveout, times, follow=0.02, progress=False)
    _, _, v1, v2, *etas, _ = layers[-1]
    velocities = dict(vnmo=v1) if lines == 1 else dict(vfast=v1, vslow=v2)
    names = ["eta"] if lines == 1 else ["eta1", "eta2", "eta3"]
    found = []
    for method in METHODS:
        row = jm.strip(events, moveout, method)
        speed = max(100 * abs(row[name][-1] / true - 1) for name, true in velocities.items())
        found.append(
            (speed, max(abs(row[name][-1] - true) for name, true in zip(names, etas, strict=False)))
        )
    return found, gather, events


def _sine(amplitude: float, n: int, m: int = 0, note: str = "") -> tuple[str, TimeError]:
    label = f"A = {amplitude:g} ms, n = {n}" + f", m = {m}" * bool(m) + note
    return label, lambda offset: jm.sine_error(offset, amplitude / 1000, n, m)


def _thinner(thickness: float) -> dict[str, Layers]:
    return dict(layers=[*MODEL_2[:2], (thickness, 0.39 * thickness / 0.5, *MODEL_2[2][2:])])


def all_models(realizations: int) -> Iterator[Report]:
    """Wang and Tsvankin (2009), models 1-3, Tables 2, 4 and 5 and the dip test."""
    none = "none", lambda offset: np.zeros(len(offset))
    linear = "linear, 6 ms", lambda offset: jm.linear_error(offset, 0.006)
    random = "random, 10 ms", lambda offset: jm.random_error(offset, 0.01)
    # The time error, the paper's VILS and Dix errors, and any change to the model.
    experiments: dict[str, tuple] = {
        "Model 1 and Table 2": (MODEL_1, 1, [
            (none, "- / 0.02", "- / 0.06", {}),
            (random, "- / 0.02", "- / 0.05-0.08", {}),
            (linear, "4 / 0.07", "15 / 0.34", {}),
            (_sine(3, 3), "0.6 / 0.01", "11 / 0.19", {}),
            (_sine(3, 2), "0.0 / 0.00", "8.2 / 0.13", {}),
            (_sine(8, 3), "2.1 / 0.08", "21 / 0.41", {}),
            (("none, 10° dip", none[1]), "2 / 0.05", "6 / 0.15", dict(dip=10.0)),
        ]),
        "Model 2 and Tables 4 and 5": (MODEL_2, 18, [
            (none, "alike", "alike", {}),
            (linear, "3 / 0.06", "9 / 0.16", {}),
            (_sine(3, 3), "1.2 / 0.04", "4.4 / 0.09", {}),
            (_sine(3, 3, 2), "1.0 / 0.02", "2.3 / 0.08", {}),
            (_sine(10, 3), "2.4 / 0.09", "10 / 0.22", {}),
            (_sine(3, 3, note=", 0.35 km thick"), "2.2 / 0.05", "7.5 / 0.13", _thinner(0.35)),
            (_sine(3, 3, note=", 0.15 km thick"), "8.3 / 0.15", "20 / 0.38", _thinner(0.15)),
        ]),
        "Model 3": (MODEL_3, 18, [
            (none, "alike", "alike", {}),
            (_sine(6, 3), "4 / 0.09", "13 / 0.25", {}),
        ]),
    }  # fmt: skip
    for number, (title, (layers, lines, tests)) in enumerate(experiments.items(), 1):
        runs = [
            _errors(**dict(layers=layers, lines=lines, error=error) | change)
            for (_, error), _, _, change in tests
        ]
        rows = [
            (
                label,
                vils,
                dix,
                *(_shown(*miss) for miss in run[0]),
            )
            for ((label, _), vils, dix, _), run in zip(tests, runs, strict=True)
        ]
        eta = np.array([run[0] for run in runs])[..., 1]
        wins = np.bincount(np.nan_to_num(eta, nan=np.inf).argmin(1), minlength=3)
        notes = [
            "Closest in η: "
            + ", ".join(f"{m} {n} of {len(eta)}" for m, n in zip(METHODS, wins, strict=True))
            + "."
        ]
        figures = {f"stripping-model-{number}": _bars([row[0] for row in rows], eta)}
        figures[f"stripping-gather-{number}"] = jm.plot.gather(*runs[0][1:])
        header = ["time error", "paper's VILS", "paper's Dix", *METHODS]
        yield Report(
            f"{title}: errors in the target's velocity (%) / η", header, rows, notes, figures
        )
    yield _from_times([test[0] for test in experiments["Model 1 and Table 2"][2][:-1]])


def _from_times(errors: list[tuple[str, TimeError]]) -> Report:
    """With no semblance between, VILS takes its slopes from the times."""
    model, offset, rows = build(MODEL_1), _spread(MODEL_1, 1), []
    keys: Columns = dict(
        sx=0.0, sy=0.0, rx=offset[:, 0], ry=0.0, reflector=[[2], [3]], down="P", up="P"
    )
    exact, (_, _, velocity, _, eta, *_) = (
        jm.predict(model, keys)["time"].reshape(2, -1),
        MODEL_1[-1],
    )
    for label, error in errors:
        times = keys | dict(time=exact + np.stack([np.zeros(len(offset)), error(offset)]))
        found = [jm.strip(times, "eta", method) for method in METHODS]
        misses = [(100 * abs(a["vnmo"][-1] / velocity - 1), abs(a["eta"][-1] - eta)) for a in found]
        rows.append((label, *(_shown(*miss) for miss in misses)))
    notes = ["With only these two events, exact takes the two upper layers for one."]
    return Report("Model 1 from the times themselves", ["time error", *METHODS], rows, notes)


def _shown(velocity: float, eta: float) -> str:
    return "no answer" if np.isnan(eta) else f"{velocity:.1f} / {eta:.3f}"


def _bars(labels: list[str], eta: np.ndarray) -> "Figure":
    figure, ax = axes()
    for index, method in enumerate(METHODS):
        ax.barh(np.arange(len(labels)) + 0.27 * (index - 1), eta[:, index], 0.27, label=method)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="error in interval η (no unit)", ylabel="time error")
    ax.invert_yaxis()
    ax.legend()
    return figure
