"""The baseline ensemble on one core and on two. Two waiting processes take turns."""

import os
import subprocess
import sys

from timing import baseline_problem, race, report

import jaxmoveout as jm

COUNT = 9216


def start(count):
    cores = sorted(os.sched_getaffinity(0))[:count]
    worker = subprocess.Popen(
        [sys.executable, __file__, "worker"],
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def run():
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    return run


if sys.argv[1:]:
    problem = baseline_problem()
    for _ in sys.stdin:
        found = jm.ensemble(problem, COUNT, progress=False)
        print(float(found["chi2"].mean()), flush=True)
else:
    results = race({"one core": start(1), "two cores": start(2)}, rounds=7)
    (_, _, one), (_, _, two) = results.values()
    assert abs(one - two) < 1e-9
    for name, (seconds, _, _) in results.items():
        report("ensemble, 3 layers", f"{name} of jaxmoveout", COUNT, "inversions", seconds)
