"""What becomes of rays in seeded random models: python benchmarks/random_rays.py BATCH MODELS

It prints the share of each status, and counts the `ok` rays that leave their layers. For the batch
`curved`, it also looks for a ray by Fermat's principle wherever a P-P reflection has failed.
"""

import json
import sys
from collections import Counter

import numpy as np
import timing  # noqa: F401 (it switches on double precision)
from fermat import least_times
from random_models import RAYS, depth_functions, excursion, random_case, reflection_excursion

import jaxmoveout as jm
from jaxmoveout.earth.packing import pack_model
from jaxmoveout.earth.routes import plan_route
from jaxmoveout.moveout.picks import survey_points
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.direct import direct_ray

STRAY = 1e-5  # km
FERMAT_RAYS = 100
OTHER_MODELS = 200  # for picks and VSPs


def reflections(case, depths):
    count = len(case.model.layers)
    found = jm.two_point(case.model, case.source, case.receiver, count, case.down, case.up)
    return found.status, reflection_excursion(depths, np.nan_to_num(found.path))


def picks(case, depths):
    found = jm.zero_offset(case.model, *case.source.T, len(case.model.layers), case.up)
    return found.status, excursion(depths, np.nan_to_num(found.path))


def vsp(case, depths):
    """To receivers in the last layer, under the midpoints. No public function gives their paths."""
    xy, count = ((case.source + case.receiver) / 2).T, len(case.model.layers)
    roof, floor = depths[-2](*xy), depths[-1](*xy)
    keys = np.r_[case.source.T, xy, [roof + np.linspace(0.1, 0.9, RAYS) * (floor - roof)]]
    route = plan_route(case.model, count, [case.up], (RAYS,))
    status, drawn = trace_rays(_drawn_vsp, pack_model(case.model), route, keys)
    path = np.moveaxis(survey_points(drawn, route, case.model), -1, 0)
    inside = np.all([depth(*xy) < keys[4] for depth in depths[:-1]], axis=0) & (roof < floor)
    return status[inside], excursion(depths, path)[inside]


def _drawn_vsp(legs, modes, keys):
    found = direct_ray(legs, modes[0], keys[:2], keys[2:])
    return found.status, found.drawn()


def row(job, result, unit):
    print(json.dumps([job, "jaxmoveout", result, unit, None, None, None]), flush=True)


def measure(batch, models):
    for trace in reflections, picks, vsp:
        shares, strays, failed, job = Counter(), 0, [], f"{batch}, {trace.__name__}"
        for seed in range(models if trace is reflections else min(models, OTHER_MODELS)):
            case = random_case(batch, seed)
            status, outside = map(np.asarray, trace(case, depth_functions(case.model)))
            shares.update(status.tolist())
            strays += int(((status == 0) & (outside > STRAY)).sum())
            if trace is reflections and batch == "curved":
                failed += [(case, n) for n in np.flatnonzero((status != 0) & (case.up == "P"))]
        for code, count in sorted(shares.items()):
            row(job, round(100 * count / shares.total(), 2), f"% {jm.Status(code).label}")
        row(job, strays, f"strays in {shares.total()}")
        if failed:
            sample = np.random.default_rng(0).permutation(len(failed))[:FERMAT_RAYS]
            ends = [(one.model, one.source[n], one.receiver[n]) for one, n in failed]
            missed = sum(len(least_times(*ends[index])[0]) > 0 for index in sample)
            row(job, missed, f"missed in {len(sample)} of {len(failed)} failed")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
