"""The engine beside its peers, on the same cores: python benchmarks/run.py [PART ...]

Each measurement runs in a new process, pinned to its cores, with no stored programs.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from jaxmoveout.base.display import TextTable

WAVES = Path(__file__).resolve().parents[2] / "shared" / "waves"
# The module that measures, its arguments, and how many cores it gets.
PARTS = {
    "edits": [("waiting", ["edits"], 2)],
    "demo": [("waiting", ["demo"], 2)],
    "ensemble": [("ensemble", [], 1)],
    "cores": [("cores", [], 2)],
    "velocities": [("velocities", [], 1)],
    "rays": [("rays", [], 1)],
    "random-rays": [
        ("random_rays", batch, 1)
        for batch in (["curved", 200], ["rough", 50], ["gradients", 50], ["planes", 100])
    ],
    "gradients": [("gradients", [], 1)],
    "fields": [("fields", [], 1)],
    "tomography": [("tomography", ["line", 8], 2), ("tomography", ["area"], 2)],
    "large-tomography": [("tomography", ["large"], 2)],
    "programs": [("programs", ["wait"], 2), ("programs", ["speed"], 1)],
    "survey": [("survey", size, 2) for size in ([24, 60], [24, 190], [40, 100])],
    "starts": [("search", ["ensembles"], 1)],
    "random-starts": [("search", ["models", shots, 0.03], 1) for shots in (0, 1)],
    "tables": [("tables", [], 1)],
    "volve": [("volve", [WAVES.parent / "data" / "wells" / "volve_well_picks.csv"], 2)],
    "scans": [("scans", [WAVES / "plain.sgy"], 2)],
    "marmousi": [("marmousi", [WAVES], 2)],
    "semblance": [("semblance", [], 1)],
    "traces": [("traces", [WAVES / f"{name}.sgy"], 2) for name in ("plain", "compacting")],
    "limits": [("limits", [topic], 1) for topic in ("shear", "eta", "dome")],
    "realizations": [("growth", ["realizations", count], 2) for count in (10**4, 10**5, 10**6)],
    "cmps": [("growth", ["cmps", count], 2) for count in (600, 6000)],
    "layers": [("growth", ["layers", count], 2) for count in (3, 30)],
    "file": [("growth", [job, 2700], 2) for job in ("file", "fitted_file")],
}
HEADER = ["job", "code", "cores", "result", "unit", "seconds", "compile (s)", "peak (MB)"]


def measure(module, arguments, count):
    cores = sorted(os.sched_getaffinity(0))[:count]
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name(f"{module}.py"), *map(str, arguments)],
        env={name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        | {"JAXMOVEOUT_CACHE": "off"},
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    rows = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("[")]
    return [[*row[:2], len(cores), *row[2:]] for row in rows]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n{part}", flush=True)
        print(TextTable(HEADER, [row for job in PARTS[part] for row in measure(*job)]), flush=True)
