"""The baseline ensemble on one core and on two. Waiting processes take turns.

Two separate one-core processes at once show the most that this machine's second core can give.
"""

import os
import subprocess
import sys

from timing import baseline_problem, race, report

import jaxmoveout as jm

COUNT = 9216


def start(cores):
    return subprocess.Popen(
        [sys.executable, __file__, "worker"],
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def together(*workers):
    def run():
        for worker in workers:
            print(file=worker.stdin, flush=True)
        return [float(worker.stdout.readline()) for worker in workers]

    return run


if sys.argv[1:]:
    problem = baseline_problem()
    for _ in sys.stdin:
        found = jm.ensemble(problem, COUNT, progress=False)
        print(float(found["chi2"].mean()), flush=True)
else:
    cores = sorted(os.sched_getaffinity(0))[:2]
    first, second, both = start(cores[:1]), start(cores[-1:]), start(cores)
    turns = {"one core": [first], "two cores": [both], "two processes": [first, second]}
    results = race({name: together(*workers) for name, workers in turns.items()}, rounds=15)
    for name, (seconds, _, costs) in results.items():
        assert abs(costs[0] - results["one core"][2][0]) < 1e-9
        count = COUNT * len(costs)
        report("ensemble, 3 layers", f"jaxmoveout, {name}", count, "inversions", seconds)
