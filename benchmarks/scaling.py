"""How time and memory grow with the size of a job, and shrink with more ranks."""

import tempfile
import time
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np

import pyomo_ucb as ucb
from pyomo_ucb.methods.lshaped.master import Master
from pyomo_ucb.methods.recourse.continuous import Recourse

from .formulations import farmer, value
from .harness import agree, apart, faster, row, sampled, timed
from .simulated_ranks import simulate
from .standard import instance, solved


def serial_share(work):
    """The CPU seconds of `work` on one rank, the share outside the scenarios' LPs, and the share in the master."""
    spent = Counter()

    def counted(function):
        def wrapper(*arguments, **keywords):
            began = time.process_time()
            result = function(*arguments, **keywords)
            spent[function.__name__] += time.process_time() - began
            return result

        return wrapper

    with patch.object(Recourse, "at", counted(Recourse.at)), patch.object(Master, "solve", counted(Master.solve)):
        found = counted(work)(None)
    total = spent[work.__name__]
    return found, total, 1 - spent["at"] / total, spent["solve"] / total


def ranks():
    def work(comm):
        return value(instance("ssn", 2000), comm=comm)

    value(instance("ssn", 20))  # so that imports are not timed
    found, one, serial, master = serial_share(work)
    row("ssn, 2,000 samples, 1 rank", f"{one:.3g} s", ratio=f"{serial:.1%} serial, {master:.1%} in the master")
    for size in (4, 16, 64):
        again, seconds, collectives = simulate(work, size)
        agree(found, again)
        faster(f"Estimate for {size} ranks, with {collectives} collectives", seconds, "1 rank", one)


def two_ranks():
    """Two cores are not twice as fast as one, so two ranks are also set against two separate copies."""
    (one, found, _), (two, again, _) = (apart(solved, "ssn", 2000, ranks=size) for size in (1, 2))
    agree(found, again)
    with ThreadPoolExecutor(2) as pool:
        copies = max(seconds for seconds, _, _ in pool.map(lambda _: apart(solved, "ssn", 2000), range(2)))
    faster("ssn, 2,000 samples, 2 ranks", two, "1 rank", one)
    row(
        "The same",
        f"{two:.3g} s",
        "half of two copies at once",
        f"{copies / 2:.3g} s",
        f"{copies / 2 / two:.0%} of their rate",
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


GROUPS = {"growth": growth, "ranks": ranks, "two_ranks": two_ranks}
