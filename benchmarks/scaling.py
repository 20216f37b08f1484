"""How time and memory grow with the size of a job, and shrink with more ranks."""

import pickle
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import pyomo_ucb as ucb
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.methods.recourse.continuous import Recourse

from .formulations import farmer, value
from .harness import agree, apart, faster, row, sampled, timed
from .standard import solved


def instrumented(name, samples):
    """The value, the seconds that this rank spent on its scenarios, and the bytes it sent in a pass over them."""
    seconds, sent, at = [], [0], Recourse.at

    def timed_at(*arguments, **keywords):
        began = time.perf_counter()
        costs = at(*arguments, **keywords)
        seconds.append(time.perf_counter() - began)
        return costs

    def weighed(send):
        def weighed_send(comm, item):
            sent.append(len(pickle.dumps(item)))
            return send(comm, item)

        return weighed_send

    Recourse.at = timed_at
    for method in ("allgather", "gather", "broadcast", "sum"):
        setattr(Comm, method, weighed(getattr(Comm, method)))
    return solved(name, samples), sum(seconds), sum(sent) / len(seconds)


def ranks():
    one, (found, spread, _), _ = apart(instrumented, "ssn", 2000)
    two, (again, _, sent), _ = apart(instrumented, "ssn", 2000, ranks=2)
    agree(found, again)
    faster("ssn, 2000 samples, 2 ranks", two, "1 rank", one)
    serial = 1 - spread / one
    predicted = ", ".join(f"{1 / (serial + (1 - serial) / count):.1f}× on {count}" for count in (2, 4, 16, 64))
    print(
        f"\nSerial share {serial:.1%}; {sent / 1e3:.0f} kB sent a rank and pass. Amdahl's law predicts {predicted} "
        "ranks."
    )


def job(name, scale):
    """The seconds of one job at `scale` times its usual size, and the most MB that Python and NumPy hold for it."""
    with tempfile.TemporaryDirectory() as folder:
        path, small, problem = (
            Path(folder) / "data.csv",
            sampled("product_mix", 1000),
            sampled("product_mix", 10_000 * scale),
        )
        np.savetxt(
            path,
            problem.data if name == "reading a file" else small.data,
            "%.4f",
            ",",
            header="gamma1,gamma2",
            comments="",
        )
        work = {
            "APUB's rows": lambda: value(problem, ucb.APUB()),
            "APUB's resamples": lambda: value(small, ucb.APUB(resamples=2000 * scale)),
            "a creator's scenarios": lambda: value(farmer(300 * scale)),
            "Wasserstein's rows": lambda: value(sampled("three_items", 1000 * scale), ucb.TRO(1, ucb.Wasserstein(2))),
            "bagging's resamples": lambda: ucb.optimum_bound(sampled("product_mix", 50), resamples=6250 * scale),
            "reading a file": lambda: small.with_data(path),
        }[name]
        seconds = timed(work)[0]
        tracemalloc.start()
        work()
        return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def growth():
    names = "APUB's rows", "APUB's resamples", "a creator's scenarios", "Wasserstein's rows", "bagging's resamples"
    for name in (*names, "reading a file"):
        (usual, memory), (large, more) = (apart(job, name, scale)[1] for scale in (1, 10))
        cells = f"{large:.3g} s, {more:.0f} MB", "the usual size", f"{usual:.3g} s, {memory:.1f} MB"
        ratios = large / usual, more / memory
        row(
            f"Ten times the size: {name}",
            *cells,
            "{:.1f}×, {:.1f}×".format(*ratios),
        )


GROUPS = {"growth": growth, "ranks": ranks}
