"""The ray functions inside a user's own program: python benchmarks/programs.py wait|speed

`wait` gives the size of jit(grad(…)) and the wait for its first answer, each in a new process.
`speed` sets a user's compiled function beside the same call without `jit`.
"""

import json
import subprocess
import sys

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from timing import race, report, report_wait, timed

import jaxmoveout as jm

ADD = "import jax.numpy as jnp; (jnp.ones(2) + jnp.ones(2)).block_until_ready()"
KINDS = "planes", "spline", "gradient"
rng = np.random.default_rng(0)


def earth(kind):
    """A tilted TI layer over a turned orthorhombic one."""
    top = jm.TI(2.0, 1.0, 0.2, 0.1, 0.1, tilt=20.0, tilt_azimuth=30.0)
    below = jm.Orthorhombic(2.6, 1.3, 0.2, 0.1, 0.1, 0.03, 0.02, 0.15, 0.05, 35.0)
    bumps = jm.Spline(1 + 0.03 * rng.normal(size=(6, 6)), (-2.0, 2.0), (-2.0, 2.0))
    bottom = bumps if kind == "spline" else jm.Plane(1.0, 5.0, 20.0)
    gradient = dict(kx=0.05, kz=0.5) if kind == "gradient" else {}
    return jm.Model([jm.Layer(top, bottom, **gradient), jm.Layer(below, jm.Plane(2.0, 8.0, 50.0))])


def losses(rays):
    middle, half = rng.uniform(-0.7, 0.7, (2, rays, 2))
    return {
        "times": lambda model: jm.two_point(model, middle - half, middle + half, 2).time.sum(),
        "ellipses": lambda model: jm.zero_offset(model, *middle.T, 2).w.sum(),
    }


def equations(jaxpr):
    inner = (one for equation in jaxpr.eqns for one in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(equations, inner))


def first_answer(loss, kind):
    """In a process of its own."""
    jax.block_until_ready(jax.numpy.ones(2) + 1)
    program, model = jax.jit(jax.grad(losses(16)[loss])), earth(kind)
    seconds = timed(lambda: program(model))[0]
    print(json.dumps([seconds, equations(program.trace(model).jaxpr.jaxpr)]))


def python(*words):
    return timed(lambda: subprocess.check_output([sys.executable, *words]))


def wait():
    for loss in losses(1):
        for kind in KINDS:
            start = np.median([python("-c", ADD)[0] for _ in range(3)])
            seconds, size = json.loads(python(__file__, loss, kind)[1])
            job = f"jit(grad({loss})), {kind}, JAX {jax.__version__}"
            report_wait(job, seconds, seconds / start)
            print(json.dumps([job, "jaxmoveout", size, "equations", None, None, None]), flush=True)


def speed(rays=20_000):
    for name, loss in losses(rays).items():
        model = earth("gradient")
        ways = {"no jit": loss, "jm.jit": jm.jit(loss), "jax.jit": jax.jit(loss)}
        results = race({way: lambda one=one, m=model: one(m) for way, one in ways.items()})
        for way, (seconds, compiling, total) in results.items():
            np.testing.assert_allclose(total, results["no jit"][2], rtol=1e-10)
            report(f"{name}, gradient, {way}", "jaxmoveout", rays, "rays", seconds, compiling)
    model, x = earth("planes"), np.linspace(0, 0.5, 16)
    few = {"no jit": lambda model: jm.zero_offset(model, x, 0.0, 2)}
    few["jm.jit"] = jm.jit(few["no jit"])
    results = race({way: lambda one=one: one(model) for way, one in few.items()}, rounds=200)
    for way, (seconds, _, _) in results.items():
        report(f"16 picks, {way}", "jaxmoveout", 1, "calls", seconds)


if __name__ == "__main__":
    first_answer(*sys.argv[1:]) if sys.argv[2:] else {"wait": wait, "speed": speed}[sys.argv[1]]()
