"""The linking of events from CMP to CMP into horizons."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.quantities import time_unit

NEIGHBOURS = 12  # CMPs whose horizons are carried on to the next
FITTED_EVENTS = 8  # events that give a horizon's slope
JITTER = 0.008  # s: how far a pick strays from its horizon
SLOPE, BEND = 0.3, 0.05  # s/km: a horizon's usual slope, and its change from the one fitted
VELOCITY_CHANGE = 0.08  # the standard deviation of ln V between neighbouring events
LARGEST_MISMATCH = 3.3  # standard deviations, in time and velocity together


class _Events(NamedTuple):
    """The positions, times and velocities of all events. A horizon is a list of their indices."""

    places: np.ndarray  # (events, 2)
    t0: np.ndarray
    log_velocity: np.ndarray  # ln V, or NaN

    def expected(self, members: list[int], place: np.ndarray) -> tuple[float, float, float]:
        """Predict a horizon's t0 at a place, with its error and the nearest event's ln V.

        The prediction is a plane through the nearest ``members``. A prior draws its slope to zero
        where they leave it open.
        """
        distance = np.hypot(*(self.places[members] - place).T)
        order = np.argsort(distance)[:FITTED_EVENTS]
        near, distance = np.array(members)[order], distance[order]
        weight = 1 / np.hypot(JITTER, BEND * distance)
        design = np.c_[np.ones(len(near)), self.places[near] - place] * weight[:, None]
        covariance = np.linalg.inv(design.T @ design + np.diag([0, 1, 1]) / SLOPE**2)
        time = covariance[0] @ design.T @ (self.t0[near] * weight)
        return time, np.sqrt(covariance[0, 0] + weight[0] ** -2), self.log_velocity[near[0]]


def placed(events: Table) -> Table:
    """The events with columns x and y. A single CMP that has no position is put at the origin."""
    if "x" in events and "y" in events and np.isfinite(events["x"] + events["y"]).all():
        return events
    if len(np.unique(events.get("cdp", 1))) > 1:
        raise InputError(f"{events.source} has several CMPs but no positions; add columns x and y")
    return Table(events, x=0.0, y=0.0)


def horizons(events: Table) -> np.ndarray:
    """Each event's horizon, numbered from 1 at the top; zero if too few CMPs share it.

    Horizons grow outwards from the middle of the survey. They may start and end anywhere, have
    gaps and cross.
    """
    places = np.c_[events["x"], events["y"]].astype(float)
    log_velocity = np.log(events["vnmo"]) if "vnmo" in events else np.full(events.rows, np.nan)
    # Ground radar is linked as if it were seismic, with the same dips.
    unit = time_unit(float(events["t0"].max()))
    if unit < 1 and np.isfinite(log_velocity).any():
        places = places / (unit * np.exp(np.nanmedian(log_velocity)) / 2)
    all_events = _Events(places, events["t0"] / unit, log_velocity)
    cmps, cmp = np.unique(places, axis=0, return_inverse=True)
    pieces = _merge_pieces(all_events, _grow_horizons(all_events, cmps, cmp.ravel()), cmp.ravel())
    longest = max(map(len, pieces))
    fewest = max(min(3, (longest + 1) // 2), 0.1 * longest)
    numbers = np.zeros(events.rows, int)
    kept = [members for members in pieces if len(members) >= fewest]
    for number, members in enumerate(_from_the_top(all_events, kept), 1):
        numbers[members] = number
    return numbers


def time_at(horizon: Table, place: np.ndarray) -> float:
    """Predict a horizon's t0 in s at a place (x, y), from a plane through its nearest events."""
    places = np.c_[horizon["x"], horizon["y"]].astype(float)
    known = _Events(places, horizon["t0"], np.zeros(horizon.rows))
    return float(known.expected(list(range(horizon.rows)), place)[0])


def _grow_horizons(events: _Events, cmps: np.ndarray, cmp: np.ndarray) -> list[list[int]]:
    """Link events into pieces of horizons, and return the indices of each piece's events.

    CMPs are visited from the middle outwards. At each, the events are matched to the horizons of
    the CMPs nearby, by the assignment of least cost. ``cmps`` (n, 2) are the CMPs' positions, and
    ``cmp`` gives each event's index among them.
    """
    from scipy.optimize import linear_sum_assignment

    order = np.argsort(cmp, kind="stable")
    rows = np.split(order, np.flatnonzero(np.diff(cmp[order])) + 1)
    pieces, horizon = list[list[int]](), np.zeros(len(cmp), int)
    done, gap = np.zeros(len(cmps), bool), np.hypot(*(cmps - cmps.mean(0)).T)
    for count in range(len(cmps)):
        here = np.where(done, np.inf, gap).argmin()
        distance = np.hypot(*(cmps - cmps[here]).T)
        nearest = np.argsort(np.where(done, distance, np.inf))[: min(count, NEIGHBOURS)]
        near = sorted({int(k) for other in nearest for k in horizon[rows[other]]})
        # Each event may also start a horizon of its own, at a price above that of any match.
        costs = np.array([_link_costs(events, pieces[k], rows[here]) for k in near]).T
        new_costs = np.where(np.eye(len(rows[here])), 30.0, np.inf)
        choices = linear_sum_assignment(np.c_[costs.reshape(len(new_costs), -1), new_costs])[1]
        for row, choice in zip(rows[here], choices, strict=True):
            horizon[row] = near[choice] if choice < len(near) else len(pieces)
            if horizon[row] == len(pieces):
                pieces.append([])
            pieces[horizon[row]].append(int(row))
        done[here] = True
        gap = np.minimum(gap, distance) if count else distance
    return pieces


def _link_costs(events: _Events, members: list[int], rows: np.ndarray) -> np.ndarray:
    """The cost of linking each of one CMP's events ``rows`` to the horizon ``members``.

    It is −2·ln of the likelihood of the event's t0 and ln V, given those that the horizon predicts
    there, with a penalty on short horizons. It is infinite beyond `LARGEST_MISMATCH` standard
    deviations. Both arguments are indices of events.
    """
    time, sigma, log_velocity = events.expected(members, events.places[rows[0]])
    time_misfit = (events.t0[rows] - time) / sigma
    velocity_misfit = np.nan_to_num(events.log_velocity[rows] - log_velocity) / VELOCITY_CHANGE
    costs = time_misfit**2 + velocity_misfit**2 + 2 * np.log(sigma / JITTER) + 4 / len(members)
    return np.where(np.hypot(time_misfit, velocity_misfit) < LARGEST_MISMATCH, costs, np.inf)


def _merge_pieces(events: _Events, pieces: list[list[int]], cmp: np.ndarray) -> list[list[int]]:
    """Merge pieces that share no CMP into one horizon, where each extrapolates to the other.

    A piece is a list of event indices, and ``cmp`` gives each event's CMP. The longest pieces come
    first. Lone events are never merged, and are dropped if there are 100 pieces or more.
    """
    merged: list[list[int]] = []
    for piece in sorted(pieces, key=len, reverse=True):
        costs = [
            _merge_cost(events, horizon, piece)
            if len(piece) > 1 and not np.isin(cmp[piece], cmp[horizon]).any()
            else np.inf
            for horizon in merged
        ]
        if np.isfinite(min(costs, default=np.inf)):
            merged[int(np.argmin(costs))].extend(piece)
        elif len(piece) > 1 or len(pieces) < 100:
            merged.append(piece)
    return merged or pieces


def _merge_cost(events: _Events, piece: list[int], other: list[int]) -> float:
    """The cost of merging two pieces: that of linking each one's nearest event to the other."""

    def nearest(members: list[int], to: np.ndarray) -> int:
        return members[np.hypot(*(events.places[members] - to).T).argmin()]

    end = nearest(piece, events.places[other].mean(0))
    start = nearest(other, events.places[end])
    end = nearest(piece, events.places[start])
    onward = _link_costs(events, piece, np.array([start]))
    back = _link_costs(events, other, np.array([end]))
    return float(onward[0] + back[0])


def _from_the_top(events: _Events, pieces: list[list[int]]) -> list[list[int]]:
    """Sort horizons from the top down. Two are compared where the shorter lies, as both may dip."""

    def is_below(horizon: list[int], other: list[int]) -> bool:
        """Whether the first horizon lies below the other, by their median difference in time."""
        short, long = sorted((horizon, other), key=len)
        sampled = short[:: max(len(short) // 7, 1)]
        later = np.median(
            [events.t0[k] - events.expected(long, events.places[k])[0] for k in sampled]
        )
        return bool(later > 0) == (short is horizon)

    def rank(horizon: list[int]) -> tuple[int, float]:
        above = sum(is_below(horizon, other) for other in pieces if other is not horizon)
        return above, events.t0[horizon].mean()

    return sorted(pieces, key=rank)
