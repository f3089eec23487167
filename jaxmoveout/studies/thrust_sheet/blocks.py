"""The whole sheet, as four blocks of phenolic in plexiglass, and the rays that cross them.

This is the physical model of Grechka, Pech, Tsvankin and Han (2001): a TI thrust sheet over a level
base. The rock is the paper's actual one, and the depths of the flat block are those that it
measured. Its text gives only the dip of the ramp, so the two steep blocks are ours. They reach the
surface under the CMP of event Ra, as the paper's do.

A path lists the media that one event crosses, and the interface at which each leg ends.
"""

import itertools

import numpy as np

import jaxmoveout as jm

VISO = 2.74  # km/s, the P velocity of plexiglass
V0, EPSILON, DELTA = 2.925, 0.16, 0.08  # of the sheet; V0 is its axial P velocity, in km/s
BASE = 1.969  # km, the depth of the model's level base
THICKNESS = 0.525  # km, of the sheet
BLOCKS = ("flat", "ramp", "steep", "outcrop")
DIPS = np.array([0.0, 29.8, 50.0, 60.0])  # degrees; the sheet rises towards +x
FLOOR_DEPTHS = np.array([BASE, 1.3, 0.65, 0.0])  # km, at the upper end of each block's floor
OUTCROP = 2.81  # km along the line, at its middle
LINE = np.linspace(0.0, 4.0, 201)  # CMPs, km
PLEXIGLASS, BOTTOM = "layer1", "layer1.bottom"


def _floor_corners() -> np.ndarray:
    """The x and z (blocks, 2) of the upper end of each block's floor, in km."""
    last = OUTCROP + THICKNESS / 2 / np.sin(np.radians(DIPS[-1]))
    widths = -np.diff(FLOOR_DEPTHS) / np.tan(np.radians(DIPS[1:]))
    return np.c_[last - np.r_[np.cumsum(widths[::-1])[::-1], 0.0], FLOOR_DEPTHS]


def _plane_through(x: float, z: float, slope: float) -> jm.Plane:
    """The plane through a point (km) at a ``slope`` in degrees, positive if it deepens with x."""
    depth = z - x * np.tan(np.radians(slope))
    return jm.Plane(float(depth), float(abs(slope)), 0.0 if slope >= 0 else 180.0)


def _interfaces() -> dict[str, jm.Plane]:
    """Each block's roof and floor, and the joint that halves the angle to the next block."""
    planes = {}
    for k, (name, (x, z)) in enumerate(zip(BLOCKS, _floor_corners(), strict=True)):
        height = THICKNESS / np.cos(np.radians(DIPS[k]))
        planes[f"{name}_roof"] = _plane_through(x, z - height, -DIPS[k])
        planes[f"{name}_floor"] = _plane_through(x, z, -DIPS[k])
        if k + 1 < len(BLOCKS):
            planes[f"{name}_joint"] = _plane_through(x, z, 90 - DIPS[k : k + 2].mean())
    del planes["flat_floor"]  # it is the base of the model
    return planes


def _to_the_base() -> list[jm.Path]:
    """Every path to the base that enters one block and leaves by it or by a lower one."""
    paths = []
    for low, high in itertools.combinations_with_replacement(range(len(BLOCKS)), 2):
        crossed = BLOCKS[low : high + 1][::-1]
        legs = [(upper, f"{lower}_joint") for upper, lower in itertools.pairwise(crossed)]
        last = crossed[-1]
        legs += [(last, f"{last}_floor"), (PLEXIGLASS, BOTTOM)] if low else [(last, BOTTOM)]
        paths.append(_path("-".join(crossed), (PLEXIGLASS, f"{crossed[0]}_roof"), *legs))
        if crossed[0] == "outcrop":
            paths.append(_path("-".join(["surface", *crossed]), *legs))
    return paths


def _path(name: str, *legs: tuple[str, str]) -> jm.Path:
    """A path from its legs, each a medium and the interface at which it ends."""
    through, interfaces = zip(*legs, strict=True)
    return jm.Path(name, through, interfaces)


EVENTS = [
    _path("R1", (PLEXIGLASS, BOTTOM)),
    _path("R2", (PLEXIGLASS, "flat_roof")),
    _path("R3", (PLEXIGLASS, "flat_roof"), ("flat", BOTTOM)),
    _path("R4", (PLEXIGLASS, "ramp_roof")),
    _path("R5", (PLEXIGLASS, "ramp_roof"), ("ramp", "ramp_floor"), (PLEXIGLASS, BOTTOM)),
    _path("Ra", ("outcrop", "outcrop_floor")),
    _path("Rb", (PLEXIGLASS, "ramp_roof"), ("ramp", "ramp_floor")),
]
BASE_EVENTS = [EVENTS[0], *_to_the_base()]


def whole_sheet(v0: float = V0, epsilon: float = EPSILON, delta: float = DELTA) -> jm.Model:
    """The model of all four blocks and their paths. Each block's axis is normal to its floor."""
    blocks = {
        name: jm.Block(jm.TI(v0, v0 / 2, epsilon, delta, tilt=float(dip), tilt_azimuth=180.0))
        for name, dip in zip(BLOCKS, DIPS, strict=True)
    }
    plexiglass = jm.Layer(jm.Isotropic(VISO, VISO / 2), jm.Plane(BASE), name="plexiglass")
    return jm.Model(
        [plexiglass], blocks=blocks, interfaces={**_interfaces()}, paths=EVENTS + BASE_EVENTS[1:]
    )


def block_at(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The name of the block at each point (km), or the plexiglass's."""
    depths = {name: jm.interface_depth(plane, x, 0 * x) for name, plane in _interfaces().items()}
    found = np.full(np.shape(x), PLEXIGLASS, object)
    for lower, name in itertools.pairwise(["", *BLOCKS]):
        roof = np.maximum(depths[f"{name}_roof"], depths.get(f"{name}_joint", -np.inf))
        floor = np.minimum(
            depths.get(f"{name}_floor", np.inf), depths.get(f"{lower}_joint", np.inf)
        )
        found[(z > roof) & (z < floor)] = name
    return found


def stays_in_blocks(rays: jm.Picks, path: jm.Path) -> np.ndarray:
    """Which rays (CMPs,) run in the path's media all the way, and end where the rock changes.

    The engine takes every plane to be endless, so it also finds rays past the ends of a block.
    """
    points = np.asarray(rays.path)[:, : len(path.through) + 1]
    legs = np.diff(points, axis=1)
    samples = points[:, :-1] + np.linspace(0.001, 0.999, 40)[:, None, None, None] * legs
    inside = block_at(samples[..., 0], samples[..., 2]) == np.array(path.through, object)
    inside &= np.linalg.norm(legs, axis=2)[None] > 0  # a leg that pinches out is not crossed
    x, _, z = (points[:, -1] + 0.001 * legs[:, -1]).T
    reflects = block_at(x, z) != path.through[-1]
    at_the_base = path.interfaces[-1] == BOTTOM
    return (np.asarray(rays.status) == 0) & inside.all((0, 2)) & (reflects | at_the_base)
