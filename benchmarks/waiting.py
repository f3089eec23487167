"""The wait for an answer, in units of S: the time to import JAX and add two arrays.

Each round times S, then a first inversion with an empty cache, then each edit of it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import NOISE, released, report_wait

import jaxmoveout as jm

FILES = Path(jm.__file__).parent / "cli" / "demo_files"
ADD = "import jax.numpy as jnp; (jnp.ones(2) + jnp.ones(2)).block_until_ready()"
START, PICKS = ((FILES / name).read_text() for name in ("start.toml", "picks.csv"))
FIRST = "invert, empty cache"
EDITS = {
    FIRST: (START, PICKS),
    "drop a row": (START, PICKS.replace(PICKS.splitlines(True)[-2], "")),
    "hold a parameter": (START + 'fixed = ["delta1"]\n', PICKS),
    "add a prior": (START.replace("vp0 = 0.025 }", "vp0 = 0.025, vs0 = 0.1 }"), PICKS),
    "remove a layer": (START[: START.rindex("[[layer]]")], "".join(PICKS.splitlines(True)[:-3])),
}
WITHIN_PYTHON = f"""
import json, sys, time, warnings
import jax, jaxmoveout as jm
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
seconds = []
for k in range({len(EDITS)}):
    began = time.perf_counter()
    problem = jm.read_problem(f"start{{k}}.toml", f"picks{{k}}.csv", noise="{NOISE}")
    assert jm.invert(problem).converged
    seconds.append(time.perf_counter() - began)
print(json.dumps(seconds))
"""


def run(folder, *words, **settings):
    """Seconds and standard output of Python, with its caches in the folder."""
    env = {name: value for name, value in os.environ.items() if name != "JAXMOVEOUT_CACHE"}
    env |= {"XDG_CACHE_HOME": f"{folder}/cache", "MPLCONFIGDIR": str(FONTS)} | settings
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *words], cwd=folder, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return time.perf_counter() - began, done.stdout


def edits(folder):
    seconds = {"S": np.median([run(folder, "-c", ADD)[0] for _ in range(3)])}
    for k, (name, (start, picks)) in enumerate(EDITS.items()):
        Path(folder, f"start{k}.toml").write_text(start)
        Path(folder, f"picks{k}.csv").write_text(picks)
        words = "invert", f"start{k}.toml", f"picks{k}.csv", "--noise", NOISE
        seconds[name] = run(folder, "-m", "jaxmoveout", *words)[0]
    shutil.rmtree(f"{folder}/cache")
    inside = json.loads(run(folder, "-c", WITHIN_PYTHON)[1])
    return seconds | {
        f"{name}, in Python": s for name, s in list(zip(EDITS, inside, strict=True))[1:]
    }


def demos(folder):
    seconds = {"S": np.median([run(folder, "-c", ADD)[0] for _ in range(3)])}
    if RELEASED:
        seconds["demo at 3ae9803, empty cache"] = run(
            folder, "-m", "jaxmoveout", "demo", PYTHONPATH=RELEASED
        )[0]
        shutil.rmtree(f"{folder}/cache")
    for name in "demo, empty cache", "demo again":
        seconds[name] = run(folder, "-m", "jaxmoveout", "demo")[0]
    words = "ensemble", FILES / "model.toml", "--at", FILES / "cmp.csv", "--noise", NOISE
    shutil.rmtree(f"{folder}/cache")
    for name in "1,000 realizations, empty cache", "1,000 realizations again":
        seconds[name] = run(folder, "-m", "jaxmoveout", *words)[0]
    return seconds


with tempfile.TemporaryDirectory() as scratch:
    FONTS, RELEASED = Path(scratch, "fonts"), released(Path(scratch, "released"))
    run(scratch, "-c", "import matplotlib.pyplot")  # its list of fonts is not ours to time
    measure, rounds = {"edits": edits, "demo": demos}[sys.argv[1]], []
    for k in range(5 if measure is edits else 3):
        Path(scratch, str(k)).mkdir()
        rounds.append(measure(Path(scratch, str(k))))
for name in rounds[0]:
    seconds, units = np.median([(one[name], one[name] / one["S"]) for one in rounds], 0)
    report_wait(name, seconds, units)
