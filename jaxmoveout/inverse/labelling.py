"""The two labellings of an orthorhombic medium, with x1 and x2 exchanged."""

import numpy as np

from jaxmoveout.inverse.lanes import Fits, Solver
from jaxmoveout.media.symmetries import TSVANKIN_NAMES
from jaxmoveout.parameters.naming import by_name, key, owner
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.marquardt import Outcome

_PAIRS = ("epsilon", "delta", "gamma")


def relabel_fast_shear(parameters: Parameters, x: np.ndarray, medium: str) -> np.ndarray:
    """x with γ1 ≥ γ2 in one medium, if the model has it isotropic."""
    if medium not in _exchangeable(parameters) or not _is_isotropic(parameters, medium):
        return x
    values = parameters.values(x)
    exchanged = parameters.coordinates(_exchanged(parameters, values, medium))
    return np.where(_breaks_convention(parameters, values, medium)[:, None], exchanged, x)


def settle_labels(
    solver: Solver, fits: Fits, observed: np.ndarray, reference: Parameters, try_both: bool
) -> None:
    """Refit in the labelling nearest ``reference``, unless the data decisively want the other.

    They can, because the two are different models when δ3 is held or vs0 has a prior.
    """
    parameters = solver.system.parameters
    media = _exchangeable(parameters)

    def refit(values: np.ndarray, rows: np.ndarray, preferred: np.ndarray) -> None:
        other = solver.fit(parameters.coordinates(values[rows]), observed[rows])
        cost = np.where(fits.outcome[rows] == Outcome.CONVERGED, fits.cost[rows], np.inf)
        taken = np.where(preferred[rows], ~decisive(cost, other.cost), decisive(other.cost, cost))
        fits.update(rows, other, taken & (other.outcome == Outcome.CONVERGED))

    # One refit serves all media, unless each labelling of each is to be tried.
    for group in [[medium] for medium in media] if try_both else [media]:
        values, preferred = parameters.values(fits.x), np.zeros(len(fits.x), bool)
        for medium in group:
            exchanged = _exchanged(parameters, values, medium)
            if _is_isotropic(reference, medium):
                nearer = _breaks_convention(parameters, values, medium)
            else:
                nearer = _distance(reference, exchanged, medium) < _distance(
                    reference, values, medium
                )
            values, preferred = (
                np.where((nearer | try_both)[:, None], exchanged, values),
                preferred | nearer,
            )
        refit(values, np.flatnonzero(preferred | (try_both & (fits.cost > 1e-10))), preferred)


def wrapped(reference: Parameters, values: np.ndarray) -> np.ndarray:
    """Each ``x1_azimuth`` moved by whole periods to lie nearest the reference's."""
    period = np.zeros(len(reference.names))
    for index, name in enumerate(reference.names):
        if key(name) == "x1_azimuth" and np.isinf(reference.lower[index] * reference.upper[index]):
            period[index] = 180 if f"{owner(name)}.vp0" in reference.layout.names else 360
    return values - period * np.round((values - reference.start_values) / np.maximum(period, 1))


def decisive(lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Whether one χ² is better than another by more than noise would make it."""
    return (lower < 0.01 * higher - 1e-12) | (lower < higher - 16)


def _exchangeable(parameters: Parameters) -> list[str]:
    """Orthorhombic media that can turn, and in which each pair is free or held together."""
    free, numbers = parameters.names, parameters.layout.names
    media = [owner(n) for n in free if key(n) == "x1_azimuth" and f"{owner(n)}.vp0" in numbers]
    return [
        medium
        for medium in media
        if all((f"{medium}.{p}1" in free) == (f"{medium}.{p}2" in free) for p in _PAIRS)
    ]


def _reader(parameters: Parameters, values: np.ndarray, medium: str) -> dict[str, np.ndarray]:
    numbers = by_name(parameters.layout.names, parameters.numbers)
    numbers |= dict(zip(parameters.names, values.T, strict=True))
    names = (*TSVANKIN_NAMES, "x1_azimuth", "tilt", "tilt_azimuth", "bottom.dip", "bottom.azimuth")
    return {n: numbers.get(f"{medium}.{n}", 0.0) + np.zeros(len(values)) for n in names}


def _is_isotropic(parameters: Parameters, medium: str) -> bool:
    own = _reader(parameters, parameters.start_values[None], medium)
    return not any(own[name].any() for name in TSVANKIN_NAMES[2:])


def _breaks_convention(parameters: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    own = _reader(parameters, values, medium)
    return own["gamma1"] < own["gamma2"]


def _distance(reference: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    own = np.array([owner(name) == medium for name in reference.names])
    change = (wrapped(reference, values) - reference.start_values) / reference.scale
    return (change[:, own] ** 2).sum(1)


def _exchanged(parameters: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    old = _reader(parameters, values, medium)
    new = {f"{p}{i}": old[f"{p}{3 - i}"] for p in _PAIRS for i in (1, 2)}
    with np.errstate(all="ignore"):
        c66 = old["vs0"] ** 2 * (1 + 2 * old["gamma1"])
        c11, c22 = (old["vp0"] ** 2 * (1 + 2 * old[f"epsilon{i}"]) for i in (2, 1))
        coupling = (c11 - c66) * (c11 - c66 + 2 * c11 * old["delta3"])
        new["delta3"] = (coupling - (c22 - c66) ** 2) / (2 * c22 * (c22 - c66))
        new["vs0"] = np.sqrt(c66 / (1 + 2 * old["gamma2"]))
    new["x1_azimuth"] = _x2_azimuth(old["x1_azimuth"], *_tilt(parameters, values, medium))
    columns = [
        new.get(key(name), column) if name == f"{medium}.{key(name)}" else column
        for name, column in zip(parameters.names, values.T, strict=True)
    ]
    return np.stack(columns, 1)


def _tilt(parameters: Parameters, values: np.ndarray, medium: str) -> list[np.ndarray]:
    model, own = (
        parameters.layout.unflatten(parameters.numbers),
        _reader(parameters, values, medium),
    )
    layers = {f"layer{n}": layer for n, layer in enumerate(model.layers, 1)}
    if medium in layers and layers[medium].aligned:
        return [own["bottom.dip"], own["bottom.azimuth"]]
    return [own["tilt"], own["tilt_azimuth"]]


def _x2_azimuth(x1_azimuth: np.ndarray, tilt: np.ndarray, tilt_azimuth: np.ndarray) -> np.ndarray:
    turn = np.radians(x1_azimuth - tilt_azimuth)
    down_dip = -np.sin(turn) * np.cos(np.radians(tilt)) ** 2
    return tilt_azimuth + np.degrees(np.arctan2(np.cos(turn), down_dip))
