"""Events Ra and Rb, which the paper could not pick, and the false anticline of its Figure 2.

The paper is Grechka, Pech, Tsvankin and Han (2001). Its physical model is a bent TI sheet, here
four blocks, in plexiglass over a level base. Ra reflects from the floor of the block that crops
out. R4 and Rb reflect from the roof and the floor of the dipping ramp, and R5 from the base under
it. A path lists the media and interfaces that one event crosses.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report, panels
from jaxmoveout.studies.thrust_sheet import blocks
from jaxmoveout.studies.thrust_sheet.blocks import BASE, DELTA, EPSILON, V0, VISO, whole_sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where each ray is drawn, in km: near the paper's CMPs, but apart.
CMPS = dict(R1=3.78, R2=0.05, R3=0.28, R4=0.55, R5=1.48, Ra=2.81, Rb=0.8)
# The sheet as each depth image takes it to be: V0 (km/s), ε and δ.
ASSUMED = {
    "plexiglass throughout": (VISO, 0.0, 0.0),
    "an isotropic sheet at V0": (V0, 0.0, 0.0),
    "the true TI sheet": (V0, EPSILON, DELTA),
}


class Event(NamedTuple):
    """The zero-offset time, slope and NMO velocity of one reflection at one CMP."""

    time: float  # two-way, s
    slope: float  # of the one-way time, s/km
    vnmo: float  # along the line, km/s


class Branch(NamedTuple):
    """The part of the line over which one path has rays."""

    path: jm.Path
    x: np.ndarray  # of the CMPs, km
    tau0: np.ndarray  # one-way zero-offset times, s
    p: np.ndarray  # their slopes (CMPs, 2), s/km


def unpicked_events() -> Report:
    """Report the paper's equations 4, 7 and 8 beside rays traced through the blocks.

    They give the NMO velocity of Ra, the sheet's thickness from the times of Rb and R4, and the NMO
    velocity of Rb. A note says how far lowering ε by 0.1 moves the NMO velocities of Ra, Rb and R5.
    """
    model, weaker = whole_sheet(), whole_sheet(epsilon=EPSILON - 0.1)
    ra, rb, r4 = _event(model, "Ra"), _event(model, "Rb"), _event(model, "R4", CMPS["Rb"])
    vnmo = V0 * np.sqrt(1 + 2 * DELTA)
    in_sheet = rb.time - r4.time
    mean_square = (r4.time * VISO**2 + in_sheet * vnmo**2) / rb.time
    rows = [
        ("4: NMO velocity of Ra (km/s)", vnmo / np.sqrt(1 - (ra.slope * V0) ** 2), ra.vnmo),
        ("7: thickness from Rb and R4 (km)", V0 * in_sheet / 2, blocks.THICKNESS),
        (
            "8: NMO velocity of Rb (km/s)",
            np.sqrt(mean_square) / np.cos(np.radians(blocks.DIPS[1])),
            rb.vnmo,
        ),
    ]
    changes = (
        f"{name} by {1000 * abs(_event(weaker, name).vnmo - _event(model, name).vnmo):.0f} m/s"
        for name in ("Ra", "Rb", "R5")
    )
    return Report(
        "Events Ra and Rb, in the actual rock",
        ["equation", "formula", "rays"],
        [(name, f"{formula:.4f}", f"{traced:.4f}") for name, formula, traced in rows],
        [f"Lowering ε by 0.1 changes the NMO velocity of {', '.join(changes)}."],
        {"thrust-sheet-rays": _rays(model)},
    )


def false_anticline() -> Report:
    """Report the false relief of the level base, when its times through the true sheet are put back
    in depth through other rock.
    """
    branches = list(_branches(whole_sheet(), blocks.BASE_EVENTS))
    images = {
        name: np.concatenate([_migrated(whole_sheet(*rock), branch) for branch in branches])
        for name, rock in ASSUMED.items()
    }
    rows = []
    for name, points in images.items():
        lift = np.round(1000 * (BASE - points[:, 2])) + 0
        rows.append((name, f"{lift.max():.0f}", f"{np.ptp(lift):.0f}"))
    dips = ", ".join(f"{dip:g}°" for dip in blocks.DIPS)
    pull_up = 2 * BASE / VISO - 2 * min(branch.tau0.min() for branch in branches)
    notes = [
        f"In time, the base is pulled up by as much as {1000 * pull_up:.0f} ms.",
        f"The blocks dip at {dips}; the last two are ours.",
    ]
    return Report(
        "Figure 2: the false anticline",
        ["model used for the depths", "greatest lift (m)", "relief (m)"],
        rows,
        notes,
        {"thrust-sheet-anticline": _anticline(branches, images)},
    )


def _event(model: jm.Model, name: str, x: float | None = None) -> Event:
    """Trace the named event's zero-offset ray, at ``x`` (km) or else at its CMP in `CMPS`."""
    pick = jm.zero_offset(model, CMPS[name] if x is None else x, 0.0, name)
    return Event(2 * float(pick.tau0), float(pick.p[0]), float(pick.w[0, 0]) ** -0.5)


def _branches(model: jm.Model, paths: list[jm.Path]) -> Iterator[Branch]:
    """Yield, for each path that has any, its zero-offset rays that stay within their blocks."""
    for path in paths:
        rays = jm.zero_offset(model, blocks.LINE, 0.0, path.name)
        real = blocks.stays_in_blocks(rays, path)
        if real.any():
            yield Branch(
                path, blocks.LINE[real], *(np.asarray(a)[real] for a in (rays.tau0, rays.p))
            )


def _migrated(model: jm.Model, branch: Branch) -> np.ndarray:
    """Map-migrate a branch's zero-offset times and slopes, to reflection points (rays, 3) in km.

    Along one path the ``model`` is a stack of layers, whose last bottom can be rebuilt from a time
    and a slope. Picks whose rays leave the path's blocks in this model are dropped.
    """
    media = {name: block.medium for name, block in model.blocks.items()}
    media[blocks.PLEXIGLASS] = model.layers[0].medium
    legs = zip(branch.path.through, branch.path.interfaces, strict=True)
    stack = jm.Model([jm.Layer(media[name], model.interfaces.get(end)) for name, end in legs])
    last = len(stack.layers)
    points = [np.zeros((0, 3))]
    # Each pick is migrated alone, since one that leaves the path would tilt the others' base.
    for x, tau0, p in zip(branch.x, branch.tau0, branch.p, strict=True):
        rebuilt = jm.rebuild_interfaces(stack, x, 0.0, last, tau0, p)
        base = rebuilt.layers[-1].bottom
        if isinstance(base, jm.Plane) and np.isfinite(base.depth):
            ray = jm.zero_offset(rebuilt, [x], 0.0, last)
            real = blocks.stays_in_blocks(ray, branch.path) & np.allclose(ray.p[0], p)
            points.append(np.asarray(ray.path)[real, -1])
    return np.concatenate(points)


def _rays(model: jm.Model) -> "Figure":
    """Draw the section with the zero-offset ray of each event."""
    figure, (ax,) = panels(1, (9.5, 4.4))
    rays = [jm.zero_offset(model, x, 0.0, name) for name, x in CMPS.items()]
    jm.plot.section(model, *rays, ax=ax, labels=list(CMPS))
    ax.set(xlabel="distance along the line (km)", aspect="equal")
    ax.legend(loc="lower right", bbox_to_anchor=(0.86, 0.06), fontsize="small")
    return figure


def _anticline(base: list[Branch], images: dict[str, np.ndarray]) -> "Figure":
    """Plot the zero-offset times along the line, and the base's depth image in each model."""
    figure, (left, right) = panels(2, (11, 4.4))
    for branch in base:
        (line,) = left.plot(branch.x, 2 * branch.tau0, "C3", lw=2)
    left.legend([line], ["the level base"], loc="center right")
    for branch in _branches(whole_sheet(), blocks.EVENTS):
        x, time = branch.x, 2 * branch.tau0
        left.plot(x, time, "k", lw=0.8)
        middle = x.mean(), time.mean()
        left.annotate(branch.path.name, middle, (-2, 5), textcoords="offset points", ha="right")
    left.set(xlabel="CMP (km)", ylabel="two-way time (s)", title="Zero-offset times")
    for name, points in images.items():
        right.plot(points[:, 0], points[:, 2], ".", ms=4, label=name)
    right.set(xlabel="distance along the line (km)", ylabel="depth (km)", title="The base in depth")
    right.legend(title="model used", fontsize="small", loc="upper left")
    left.invert_yaxis()
    right.invert_yaxis()
    return figure
