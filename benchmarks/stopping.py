"""How soon a run ends after its time limit or a signal, in the places where it is hardest to reach."""

import os
import signal
import threading
import time
import warnings

import pyomo_ucb as ucb
from pyomo_ucb.backends import watch

from .harness import row
from .standard import instance

LIMIT = 8.0
RUNS = (
    ("storm", 1000, "extensive"),
    ("ssn", 3000, "lshaped"),
    ("20term", 300, "ph"),
    ("dcap233_200", None, "extensive"),
    ("dcap233_200", None, "ph"),
    ("sslp_10_50_500", None, "extensive"),
    ("sslp_15_45_15", None, "lshaped"),
    ("sslp_15_45_15", None, "ph"),
)


def overrun(problem, method, by_signal):
    timer = threading.Timer(LIMIT if by_signal else 1e6, os.kill, (os.getpid(), signal.SIGTERM))
    began = time.perf_counter()
    timer.start()
    try:
        status = ucb.solve(problem, method=method, time_limit=None if by_signal else LIMIT, progress=False).status
    except ucb.SolverError:
        status = "no decision"
    late = time.perf_counter() - began - LIMIT
    timer.cancel()
    while watch.any_left_running():  # it would slow the next run
        time.sleep(0.1)
    return late, status


def stopping():
    for name, samples, method in RUNS:
        with warnings.catch_warnings(action="ignore"):
            problem = instance(name, samples)
        (late, status), (later, other) = (overrun(problem, method, by_signal) for by_signal in (False, True))
        cells = f"{late:+.2f} s ({status})", "SIGTERM instead", f"{later:+.2f} s ({other})"
        row(f"Past a limit of {LIMIT:g} s: {name}, {method}", *cells)


GROUPS = {"stopping": stopping}
