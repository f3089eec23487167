"""Seeded random models with rays to trace, and a check of those rays in NumPy alone."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BarycentricInterpolator
from scipy.ndimage import map_coordinates

import jaxmoveout as jm

# A batch's place in this list seeds its models. "splines" is not a part of run.py.
BATCHES = ("curved", "splines", "gradients", "planes", "rough")
RAYS = 8  # in each model
SAMPLES = 801  # along each leg
WIDTH, MARGIN = 4.0, 40  # of a spline: its half width in km, and cells beyond it
SPLINES = {"splines": (9, 0.15), "rough": (21, 0.15)}  # nodes each way, and their scatter in km
# No ray enters these. They give all models the same kinds of medium, and so the same program.
SPARE = {
    "isotropic": jm.Block(jm.Isotropic(2.0, 1.0)),
    "ti": jm.Block(jm.TI(2.0, 1.0, 0.1)),
    "orthorhombic": jm.Block(jm.Orthorhombic(2.0, 1.0, 0.1)),
}


class Case(NamedTuple):
    model: jm.Model
    source: np.ndarray  # (rays, 2)
    receiver: np.ndarray
    down: np.ndarray
    up: np.ndarray


def random_case(batch, seed):
    """One to four layers, and reflections from the last at offsets of up to two depths or six."""
    rng = np.random.default_rng([BATCHES.index(batch), seed])
    depths = np.cumsum(rng.uniform(0.7, 1.4, rng.integers(1, 5)))
    layers = []
    for depth in depths:
        # Half of the gradients lie between planes, where only an arc can stray.
        shape = "gentle" if batch == "gradients" and seed % 2 else batch
        kx, ky, kz = rng.uniform([-0.1, -0.1, -0.4], [0.1, 0.1, 0.9])
        gradient = dict(kx=kx, ky=ky, kz=kz, datum=depth - 0.5) if batch == "gradients" else {}
        layers.append(jm.Layer(_rock(rng), _interface(rng, shape, depth), **gradient))
    hills = batch in ("curved", *SPLINES) and seed % 4 == 0
    surface = dict(surface=_interface(rng, batch, 0.0, 0.3)) if hills else {}
    midpoint, angle = rng.uniform(-0.5, 0.5, (RAYS, 2)), rng.uniform(0, 2 * np.pi, RAYS)
    reach = depths[-1] * (3 if batch == "rough" else 1)  # only flat rays run into bumps
    half = reach * rng.uniform(0, 1, (RAYS, 1)) * np.c_[np.cos(angle), np.sin(angle)]
    shear = rng.choice(["S1", "S2"])
    down, up = ["P"] * (RAYS - 1) + [shear if seed % 2 else "P"], ["P"] * (RAYS - 1) + [shear]
    model = jm.Model(layers, blocks=SPARE, **surface)
    return Case(model, midpoint - half, midpoint + half, np.array(down), np.array(up))


def _rock(rng):
    vp0, kind = rng.uniform(2.0, 4.0), rng.choice(3, p=[0.2, 0.3, 0.5])
    speeds = vp0, vp0 * rng.uniform(0.45, 0.55)
    epsilon, delta, gamma = rng.uniform([[0.0], [-0.08], [0.02]], [[0.2], [0.16], [0.22]], (3, 2))
    axis = dict(tilt=rng.uniform(0, 40), tilt_azimuth=rng.uniform(0, 360))
    if kind == 0:
        return jm.Isotropic(*speeds)
    if kind == 1:
        return jm.TI(*speeds, epsilon[0], delta[0], gamma[0], **axis)
    ratios = *epsilon, *delta, rng.uniform(-0.05, 0.05), *gamma
    return jm.Orthorhombic(*speeds, *ratios, x1_azimuth=rng.uniform(0, 180), **axis)


def _interface(rng, shape, depth, relief=1.0):
    if shape in ("planes", "gentle"):
        return jm.Plane(depth, rng.uniform(0, 35 if shape == "planes" else 15), rng.uniform(0, 360))
    east, north = relief * rng.uniform(-0.3, 0.3, 2)
    if shape in SPLINES:
        nodes, scatter = SPLINES[shape]
        x = np.linspace(-WIDTH, WIDTH, nodes)
        bumps = relief * rng.normal(0, scatter, (nodes, nodes))
        controls = depth + (east * x[:, None] + north * x[None]) / 2 + bumps
        return jm.Spline(controls, (-WIDTH, WIDTH), (-WIDTH, WIDTH))
    xx, xy, yy = relief * rng.uniform(-1, 1, 3) * [0.15, 0.05, 0.15]
    return jm.Polynomial(np.array([[depth, north, yy], [east, xy, 0], [xx, 0, 0]]))


def depth_functions(model):
    """z(x, y) of the surface and of each bottom."""
    interfaces = [model.surface or jm.Plane(0.0), *(layer.bottom for layer in model.layers)]
    return [_depth_function(one) for one in interfaces]


def _depth_function(interface):
    if isinstance(interface, jm.Polynomial):
        return lambda x, y: polynomial.polyval2d(x, y, np.asarray(interface.polynomial))
    if isinstance(interface, jm.Plane):
        dip, azimuth = np.radians([interface.dip or 0.0, interface.azimuth or 0.0])
        east, north = np.tan(dip) * np.cos(azimuth), np.tan(dip) * np.sin(azimuth)
        return lambda x, y: interface.depth + east * x + north * y
    table = np.asarray(interface.spline)
    for _ in "xy":  # controls that run on straight give a spline that does
        beyond = np.arange(1, MARGIN + 1)[:, None]
        before, after = table[0] - table[1], table[-1] - table[-2]
        table = np.r_[table[0] + beyond[::-1] * before, table, table[-1] + beyond * after].T

    def depth(x, y):
        cells = MARGIN + (np.array([x, y]) + WIDTH) * (len(interface.spline) - 1) / (2 * WIDTH)
        return map_coordinates(table, cells, order=3, prefilter=False, mode="nearest")

    return depth


def excursion(depths, points):
    """How far (km) each branch (..., points, 3), from the surface down, gets out of its layers.

    A point belongs to the first layer whose bottom is under it. A leg of no length is in none.
    """
    pieces, worst = (points.shape[-2] - 1) // (len(depths) - 1), 0.0
    curve = BarycentricInterpolator(np.linspace(0, 1, pieces + 1), np.eye(pieces + 1))
    weights = curve(np.linspace(0, 1, SAMPLES))
    for leg, floor in enumerate(depths[1:]):
        own = points[..., leg * pieces :, :][..., : pieces + 1, :]
        x, y, z = np.moveaxis(weights @ own, -1, 0)
        roof = np.max([above(x, y) for above in depths[: leg + 1]], axis=0)
        length = np.abs(own[..., -1, :] - own[..., 0, :]).max(-1)
        worst = np.maximum(worst, np.maximum(roof - z, z - floor(x, y)).max(-1) * (length > 1e-7))
    return worst


def reflection_excursion(depths, path):
    """The same for paths (..., points, 3) from the source to the receiver."""
    middle = path.shape[-2] // 2
    branches = np.stack([path[..., : middle + 1, :], path[..., : middle - 1 : -1, :]])
    return excursion(depths, branches).max(0)
