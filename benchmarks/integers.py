"""Models with integers, in CPU seconds on one core. A rival is stopped once it has lost clearly."""

import importlib.util
import runpy
import time
from functools import partial

import pyomo_ucb as ucb

from .harness import SHARED, agree, at_most, faster
from .integer_models import facilities, unit_commitment
from .integer_rivals import SMPS, highs, plain_hedging_within, scip, scip_benders, within

SSLP = "sslp_15_45_5", "sslp_15_45_15", "sslp_10_50_50", "sslp_10_50_500"


def solved(problem, formulation=None, **options):
    began = time.process_time()
    result = ucb.solve(problem, formulation, progress=False, certify=False, **options)
    return time.process_time() - began, result


def proved(problem, formulation=None, **options):
    seconds, result = solved(problem, formulation, **options)
    assert result.status == "optimal", result.status
    return seconds, result


def against_solvers(name, gap, lead):
    """The fastest rival, within `lead` times our seconds, which are returned. SCIP runs if PySCIPOpt is installed."""
    ours, result = proved(ucb.read_smps(SMPS / name), gap=gap)
    rivals = {"HiGHS": highs}
    if importlib.util.find_spec("pyscipopt"):
        rivals |= {"SCIP": scip, "SCIP's Benders": scip_benders} if name in SSLP else {"SCIP": scip}
    fastest, seconds = None, lead * ours
    for title, rival in rivals.items():
        theirs, finished, value = within(seconds, rival, name, gap)
        if finished:
            agree(result.objective, value, 2 * gap)
        if finished and (fastest is None or theirs < seconds):
            fastest, seconds = title, theirs
    faster(f"{name}, gap {gap:g}", ours, fastest or ", ".join(rivals), seconds, finished=fastest is not None)
    return ours


def binary(names=SSLP):
    for name in names:
        plain = against_solvers(name, 1e-4, 11)
        at_most(f"APUB, {name}", proved(ucb.read_smps(SMPS / name), ucb.APUB(), gap=1e-4)[0], "our SAA", plain)


def mixed():
    against_solvers("dcap233_200", 2e-3, 11)
    storage = runpy.run_path(str(SHARED / "cases" / "storage.py"))["problem"]
    switched, relaxed = (proved(storage(24, 365, switches), ucb.APUB())[0] for switches in (True, False))
    at_most("APUB, storage with switches, 24 hours, 365 days", switched, "without them", relaxed)


def integer_hedging():
    for name in ("sslp_15_45_15", "dcap233_200", "sizes3"):
        ours, _ = proved(ucb.read_smps(SMPS / name), method="ph", gap=0.01)
        theirs, finished, _ = plain_hedging_within(max(3 * ours, 10), name, 0.01)
        faster(f"`ph`, {name}, gap 0.01", ours, "mpi-sppy's PH and two spokes", theirs, finished=finished)


WORKS = {
    "sslp_15_45_5": (partial(ucb.read_smps, SMPS / "sslp_15_45_5"), 1e-4),
    "dcap233_200": (partial(ucb.read_smps, SMPS / "dcap233_200"), 2e-3),
    "sizes3": (partial(ucb.read_smps, SMPS / "sizes3"), 1e-4),
    "100 sites, 50 clients, N = 20": (partial(facilities, 100, 50, 20), 1e-3),
    "15 sites, 25 whole clients, N = 20": (partial(facilities, 15, 25, 20, whole=True), 1e-3),
    "10 units, 24 hours, N = 30": (partial(unit_commitment, 10, 24, 30), 1e-3),
    "the same with ramps": (partial(unit_commitment, 10, 24, 30, ramps=True), 1e-3),
    "60 units, 168 hours, N = 3": (partial(unit_commitment, 60, 168, 3), 1e-2),
}


def integer_auto(names=WORKS):
    """Each method is given as long as `auto` took, since a slower one cannot be the best."""
    for name in names:
        (make, gap), began = WORKS[name], time.perf_counter()
        ours, chosen = proved(make(), gap=gap)
        best, limit = (ours, "auto"), time.perf_counter() - began
        for method in ("extensive", "lshaped", "ph"):
            try:
                seconds, result = solved(make(), method=method, gap=gap, time_limit=limit)
            except ucb.SolverError:  # no decision in that time
                continue
            if result.status == "optimal":
                agree(result.objective, chosen.objective, 2 * gap)
                best = min(best, (seconds, method))
        at_most(f"`auto` ({chosen.method}), {name}, gap {gap:g}", ours, f"the best method ({best[1]})", best[0])


GROUPS = {each.__name__: each for each in (binary, mixed, integer_hedging, integer_auto)}
