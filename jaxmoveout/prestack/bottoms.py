"""The kind and the first depth of each layer's bottom that the starting model leaves out.

The *start* is the starting model. A *horizon* is one reflector's events, linked from CMP to CMP.
"""

from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.earth.interfaces import Plane, SplineSpacing
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.parameters.constraints import SHAPE_PRIORS, Constraints
from jaxmoveout.parameters.naming import key, owner, standard_name
from jaxmoveout.prestack.reflectors import surface_depth, vertical_speed

LEAST_RELIEF = 1 / 25  # of a period: a horizon that departs more from a plane gets a spline
FEWEST_CMPS = 7  # that are needed to tell a curved horizon from a plane
MOST_CELLS = 40, 12  # of a spline: along a line, and along each side of an area


class HorizonDepths(NamedTuple):
    """One horizon's rough depths, from vertical times and the start's velocities."""

    places: np.ndarray  # (events, 2), km
    depth: np.ndarray  # km
    speed: float  # the mean velocity of the layer above it, km/s
    exact: np.ndarray  # where every horizon above was found at the same CMP


def rough_depths(model: Model, events: Table) -> list[HorizonDepths]:
    """Convert each reflector's t0 to depth along verticals, from the top down.

    ``events`` has ``x``, ``y``, ``t0`` and ``reflector``, with one reflector for each layer of the
    ``model``. Each layer's thickness is its one-way interval time times its vp0 at mid-depth. The
    horizon above is read at its nearest CMP.
    """
    horizons = list[HorizonDepths]()
    upper = HorizonDepths(np.zeros((1, 2)), np.zeros(1), 0.0, np.ones(1, bool))
    upper_t0 = np.zeros(1)
    for layer, (_, rows) in zip(model.layers, events.groups("reflector"), strict=True):
        places = np.c_[rows["x"], rows["y"]].astype(float)
        above = nearest(upper.places, places)
        top = upper.depth[above] if horizons else surface_depth(model, places)
        time = np.maximum(rows["t0"] - upper_t0[above], 0.01) / 2
        velocity = vertical_speed(layer, top + vertical_speed(layer, top) * time / 2)
        exact = upper.exact[above] & ((upper.places[above] == places).all(1) | (not horizons))
        upper = HorizonDepths(places, top + velocity * time, float(np.mean(velocity)), exact)
        upper_t0 = rows["t0"]
        horizons.append(upper)
    return horizons


def with_curved_bottoms(
    model: Model, constraints: Constraints, depths: list[HorizonDepths], period: float
) -> tuple[Model, list[str]]:
    """The model with a spline for each missing bottom whose horizon is curved, and notes.

    A horizon is curved if its rms departure from a plane, in two-way time, exceeds `LEAST_RELIEF`
    times the ``period`` (s). A bottom stays a plane if it has too few CMPs, if its layer's symmetry
    axis is aligned with it, or if the constraints need a plane's parameters.
    """
    notes = []
    for index, (layer, horizon) in enumerate(zip(model.layers, depths, strict=True)):
        name = f"layer{index + 1}.bottom"
        held = _constrained_as_plane(model, constraints, owner(name))
        if layer.bottom or layer.aligned or held or horizon.exact.sum() < FEWEST_CMPS:
            continue
        if (relief := _relief(horizon)) > LEAST_RELIEF * period * horizon.speed / 2:
            spacing = _spacing(horizon)
            model = model.with_layer(index, bottom=SplineSpacing(spacing))
            notes.append(
                f"{name} departs from a plane by about {1000 * relief:.0f} m, so it is a spline "
                f"with nodes every {spacing:g} km."
            )
    return model, notes


def _constrained_as_plane(model: Model, constraints: Constraints, layer: str) -> bool:
    """Whether a constraint needs the missing bottom of a ``layer``, such as layer2, to be a plane.

    A prior or bound on one of its own parameters does, unless it is a prior on a spline's shape.
    So does a tie of any bottom's parameter, since the tie's formula may read this bottom.
    """
    named = [standard_name(model, name) for name in (*constraints.prior, *constraints.bounds)]
    return any(".bottom." in name for name in constraints.ties) or any(
        ".bottom." in name and fnmatchcase(layer, owner(name)) and key(name) not in SHAPE_PRIORS
        for name in named
    )


def with_level_bottoms(
    model: Model, constraints: Constraints, depths: list[HorizonDepths]
) -> tuple[Model, Constraints, list[str]]:
    """Give each missing bottom a level plane, for a single CMP, which does not show dips.

    Returns the model, constraints that leave those bottoms free, and a note on the assumption.
    """
    level = [index for index, layer in enumerate(model.layers) if layer.bottom is None]
    for index in level:
        model = model.with_layer(index, bottom=Plane(float(depths[index].depth.mean())))
    names = [f"layer{index + 1}.bottom" for index in level]
    if constraints.free is not None:
        constraints = replace(constraints, free=[*constraints.free, *names])
    note = f"A single CMP does not show dips, so none is assumed for {', '.join(names)}."
    return model, constraints, [note] * bool(level)


def level_start(setup: Setup, depths: list[HorizonDepths]) -> np.ndarray:
    """The start's scaled parameter vector x, with each bottom that it leaves out made level.

    Such a bottom lies at the mean of its horizon's rough ``depths``.
    """
    parameters = setup.parameters
    values = np.array(parameters.start_values)
    for index in setup.resolved.unbuilt:
        bottom = f"layer{index + 1}.bottom."
        levels = bottom + "depth", bottom + "spline", bottom + "polynomial[0][0]"
        values[[name.startswith(levels) for name in parameters.names]] = depths[index].depth.mean()
    return np.asarray(parameters.coordinates(values))


def nearest(known: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each of some places (n, 2), the index of the nearest known one."""
    from scipy.spatial import KDTree

    return KDTree(known).query(places)[1]


def _relief(horizon: HorizonDepths) -> float:
    """A horizon's rms departure from a plane in km; zero if noise explains it.

    It comes from the covariance of neighbouring CMPs' residuals, to which picking noise adds
    nothing.
    """
    places, depth = horizon.places[horizon.exact], horizon.depth[horizon.exact]
    design = np.c_[np.ones(len(depth)), places - places.mean(0)]
    residual = depth - design @ np.linalg.lstsq(design, depth, 1e-2)[0]
    covariance = np.mean(residual * residual[_neighbours(places)])
    by_chance = 3 * (np.mean(residual**2) - covariance) / np.sqrt(len(residual))
    return float(np.sqrt(covariance)) if covariance > max(by_chance, 0) else 0.0


def _spacing(horizon: HorizonDepths) -> float:
    """The spacing of a spline's nodes for a horizon, in km and to two digits.

    It is the lesser of the depth and a quarter of the survey's length, but at least two CMP steps,
    and wide enough to keep within `MOST_CELLS`.
    """
    places = horizon.places - horizon.places.mean(0)
    length, width = np.ptp(places @ np.linalg.svd(places, full_matrices=False)[2].T, axis=0)
    step = np.median(np.hypot(*(places - places[_neighbours(places)]).T))
    spacing = min(length / 4, horizon.depth.mean())
    return float(f"{max(spacing, 2 * step, length / MOST_CELLS[int(width > 0.1 * length)]):.2g}")


def _neighbours(places: np.ndarray) -> np.ndarray:
    """For each of some places (n, 2), the index of the nearest other one."""
    from scipy.spatial import KDTree

    return KDTree(places).query(places, 2)[1][:, 1]
