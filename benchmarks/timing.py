"""Timing and reporting that all measurements share."""

import importlib
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxmoveout as jm

jax.config.update("jax_enable_x64", True)
BASELINE = Path(__file__).parent / "baseline"
NOISE = "tau0=1%,p=1%,w=2%"


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(functions, rounds=5):
    """By name: the median time, the first call's excess over it, and the result.

    The contestants take turns, so that a slow spell of the machine hits all alike.
    """
    first = {name: timed(function) for name, function in functions.items()}
    times = np.median([[timed(one)[0] for one in functions.values()] for _ in range(rounds)], 0)
    return {
        name: (seconds, max(cold - seconds, 0), result)
        for (name, (cold, result)), seconds in zip(first.items(), times, strict=True)
    }


def report(job, code, count, unit, seconds, compiling=None):
    ours = code.startswith("jaxmoveout")
    peak = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024) if ours else None
    compiling = round(compiling, 1) if ours and compiling is not None else None
    rate = float(f"{count / seconds:.3g}")
    print(json.dumps([job, code, rate, f"{unit}/s", float(f"{seconds:.3g}"), compiling, peak]))


def report_wait(job, seconds, units):
    code = "JAX" if job == "S" else "jaxmoveout"
    print(json.dumps([job, code, round(units, 2), "S", float(f"{seconds:.3g}"), None, None]))


def report_value(job, code, value, unit, seconds=None):
    print(
        json.dumps([job, code, float(f"{value:.3g}"), unit, seconds and round(seconds), None, None])
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def released(folder):
    """The package as it was last released, unpacked in a folder; None without its git history."""
    folder.mkdir()
    command = f"git archive 3ae9803 jaxmoveout | tar -x -C '{folder}'"
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=BASELINE.parents[1])
    return None if done.returncode else str(folder)


def peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        sys.exit(f"{name} is missing: pip install '.[benchmarks]'")


def baseline_problem():
    return jm.read_problem(BASELINE / "tor_three.toml", BASELINE / "cmp.csv", noise=NOISE)
