"""Depth conversion of four horizons of the Volve field, judged at wells whose depths are withheld.

    python benchmarks/volve.py WELL_PICKS.csv [SPLITS [BOTTOM_SPACING FIELD_SPACING]]

All tops give their times. In each split a quarter of the wells give no depths, and those are
predicted. The peer is a regression of depth on time for each horizon, with its residuals kriged.
"""

import sys
import time
import warnings

import numpy as np
import pandas
from scipy.optimize import minimize
from timing import report_value, rms

import jaxmoveout as jm
from jaxmoveout.data.wells import parent_names

HORIZONS = "Ty Fm. Top", "SHETLAND GP. Top", "Hod Fm. Top", "Draupne Fm. Top"
VELOCITIES = 2.0, 3.0, 4.0, 4.0


def read_tops(path):
    """First crossings that have a time and no flag of doubt, in km and s."""
    rows = pandas.read_csv(path).query("PICKS in @HORIZONS and OBS == 1")
    rows = rows[rows.TWT.notna() & rows.QLF.isna()].drop_duplicates(["PICKS", "EASTING"])
    return jm.Table(
        well=parent_names(rows.WELL.to_numpy(str)),
        reflector=np.array([HORIZONS.index(name) + 1 for name in rows.PICKS]),
        x=rows.EASTING.to_numpy() / 1000,
        y=rows.NORTHING.to_numpy() / 1000,
        depth=-rows.TVDSS.to_numpy() / 1000,
        time=rows.TWT.to_numpy() / 1000,
    )


def splits(wells, count):
    """Which tops are withheld. Each four splits withhold every well once."""
    for split in range(count):
        names = np.random.default_rng(split // 4).permutation(np.unique(wells))
        yield np.isin(wells, names[split % 4 :: 4])


def converted(tops, withheld, bottom_spacing, field_spacing):
    layers = [
        jm.Layer(
            jm.Isotropic(vp0, vp0 / 2),
            jm.SplineSpacing(bottom_spacing),
            field={"vp0": jm.FieldSpacing(field_spacing)},
        )
        for vp0 in VELOCITIES
    ]
    known, blind = tops.select(~withheld), tops.select(withheld)
    times = dict(x=tops["x"], y=tops["y"], reflector=tops["reflector"], migrated_t0=tops["time"])
    depths = dict(
        well_x=known["x"], well_y=known["y"], reflector=known["reflector"], depth=known["depth"]
    )
    start = jm.Model(layers, origin=(round(tops["x"].mean()), round(tops["y"].mean())))
    problem = jm.Problem(start, times, depths, constraints=jm.Constraints(fixed=["*.vs0"]))
    result = jm.invert(problem, progress=False)
    return *result.depth(blind["reflector"], blind["x"], blind["y"]), result


def kriged(tops, withheld):
    """The covariance is Matérn's of order 3/2 with a nugget, fitted by maximum likelihood."""
    depth = np.zeros(tops.rows)
    for number in np.unique(tops["reflector"]):
        own = tops["reflector"] == number
        known, xy = ~withheld[own], np.c_[tops["x"], tops["y"]][own]
        times, depths = tops["time"][own], tops["depth"][own]
        trend = np.polyval(np.polyfit(times[known], depths[known], 1), times)
        distance = np.linalg.norm(xy[:, None] - xy[None], axis=2)
        depth[own] = trend + _interpolated(distance[:, known], known, (depths - trend)[known])
    return depth[withheld]


def _interpolated(distance, known, values):
    def covariances(logarithms):
        std, length, nugget = np.exp(logarithms)
        scaled = np.sqrt(3) * distance / length
        across = std**2 * (1 + scaled) * np.exp(-scaled)
        return across, across[known] + nugget**2 * np.eye(len(values))

    def cost(logarithms):
        matrix = covariances(logarithms)[1]
        return values @ np.linalg.solve(matrix, values) + np.linalg.slogdet(matrix)[1]

    bounds = np.log([(1e-3, 1.0), (0.1, 50.0), (1e-3, 0.1)])
    across, matrix = covariances(minimize(cost, np.log([0.02, 2.0, 0.01]), bounds=bounds).x)
    return across @ np.linalg.solve(matrix, values)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.InputWarning)
    tops, count = read_tops(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 12
    spacings = [float(one) for one in sys.argv[3:]] or [1.0, 2.0]
    found, began = [], time.perf_counter()
    for withheld in splits(tops["well"], count):
        depth, std, result = converted(tops, withheld, *spacings)
        miss, peer = (one - tops["depth"][withheld] for one in (depth, kriged(tops, withheld)))
        found.append([miss, peer, miss / std])
        print(
            f"{1000 * rms(miss):.1f} m, kriging {1000 * rms(peer):.1f} m, over the stated error "
            f"{rms(miss / std):.2f}; {result.status.label} after {len(result.history)} steps, "
            f"{time.perf_counter() - began:.0f} s",
            file=sys.stderr,
        )
    miss, peer, ratio = map(rms, np.hstack(found))
    seconds = (time.perf_counter() - began) / count
    report_value("Volve, blind wells", "kriging", 1000 * peer, "m rms")
    report_value("Volve, blind wells", "jaxmoveout", 1000 * miss, "m rms", seconds)
    report_value("Volve, miss over stated error", "jaxmoveout", ratio, "rms")
