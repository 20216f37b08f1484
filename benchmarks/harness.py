"""Time one thing against another, check that they agree, and print a row of the table."""

import gc
import importlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("PYOMO_UCB_SHARED", ROOT.parent / "shared"))
HEADER = "| Work | Ours | Against | Theirs | Ratio |\n|---|---|---|---|---|"


def timed(work):
    """CPU seconds and result. Quick work counts at the best of three runs."""
    times = []
    while len(times) < 3 and sum(times) < 4:
        gc.collect()
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def agree(ours, theirs, tolerance=2e-6):
    if not np.allclose(ours, theirs, rtol=tolerance, atol=1e-7):
        raise AssertionError(f"The values differ: {ours} and {theirs}.")


def row(work, ours, against="", theirs="", ratio=""):
    print("|", " | ".join((work, ours, against, theirs, ratio)), "|", flush=True)


def faster(work, ours, against, theirs, *, finished=True):
    """A row that says how many times faster ours is. A rival that has not `finished` was stopped."""
    over = "" if finished else "over "
    row(work, f"{ours:.3g} s", against, f"{over}{theirs:.3g} s", f"{over}{theirs / ours:.3g}× faster")


def at_most(work, ours, against, theirs):
    """A row that gives our time as a multiple of theirs."""
    row(work, f"{ours:.3g} s", against, f"{theirs:.3g} s", f"{ours / theirs:.2f}×")


def sampled(name, size):
    module = importlib.import_module(f"models.{name}")
    return module.model._ucb_problem.with_data(module.sample(size, np.random.default_rng(0)))


def apart(function, *arguments, ranks=1):
    """Call a function of these modules in a new process; returns its seconds, its result and the peak GB."""
    code = f"""
import json, time
from {function.__module__} import {function.__name__} as work
from pyomo_ucb.backends.mpi import world
world().allgather(None)
began = time.perf_counter()
result = work(*{arguments!r})
if world().rank == 0:
    peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1e6
    print(json.dumps([time.perf_counter() - began, result, peak]))
"""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
