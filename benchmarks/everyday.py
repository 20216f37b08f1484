"""Small planning models with integers, in CPU seconds, against the faster of HiGHS and SCIP on the extensive form."""

import importlib.util
import multiprocessing
import runpy
import signal
import time
from functools import partial

import pyomo_ucb as ucb

from . import everyday_models as models
from .everyday_rivals import by_highs, by_scip, extensive_form
from .harness import SHARED, agree, at_most, faster, row
from .integer_rivals import end_after
from .integers import proved

GAP = 1e-6
CVAR, WORST = ucb.TRO(0.5, ucb.CVaR(0.9)), ucb.TRO(1.0, ucb.WorstCase())
WORKS = {
    "case packs": (partial(models.case_packs, 150, 60, seed=7), ucb.SAA()),
    "rota": (partial(models.rota, 78, seed=7), ucb.SAA()),
    "rota, APUB": (partial(models.rota, 52, seed=8), ucb.APUB()),
    "minimum lots": (partial(models.minimum_lots, 50, 100, seed=7), ucb.SAA()),
    "minimum lots, CVaR": (partial(models.minimum_lots, 25, 60, seed=8), CVAR),
    "plants": (partial(models.plants, 15, 40, 24, seed=7), ucb.SAA()),
    "plants, worst case": (partial(models.plants, 10, 25, 40, seed=8), WORST),
    "depots": (partial(models.depots, 20, 50, 30, seed=7), ucb.SAA()),
    "lot sizing": (partial(models.lot_sizing, 3, 6, 40, seed=7), ucb.SAA()),
    "lot sizing, APUB": (partial(models.lot_sizing, 2, 8, 60, seed=8), ucb.APUB()),
    "theatres": (partial(models.theatres, 12, 4, 40, seed=7), ucb.SAA()),
    "fleet, CVaR": (partial(models.fleet, 10, 60, seed=7), CVAR),
    "network": (partial(models.network, 11, 30, 50, seed=7), ucb.SAA()),
    "two suppliers": (partial(models.two_suppliers, 12, 50, seed=7), ucb.SAA()),
}


def works():
    """With the shared cases that have integers, if they are there."""
    path = SHARED / "cases" / "everyday.py"
    cases = runpy.run_path(str(path))["EVERYDAY"] if path.exists() else {}
    shared = {f"`{name}`": (make, kind()) for name, (make, kind) in cases.items() if "many_items" not in name}
    return shared | WORKS


def within(seconds, rival, form):
    """The rival's timing, from a process of its own; None if it did not finish in so many CPU seconds."""

    def work(answer):
        if rival is by_highs:  # it can overrun by far, whereas SCIP keeps to its limit
            end_after(seconds)
        answer.send(rival(form, GAP, seconds))

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(theirs,))
    process.start()
    process.join()
    timing = ours.recv() if ours.poll() else None
    return timing if timing and timing.is_proved else None


def everyday(names=None, lead=6, longest=60):
    """A rival is stopped after `lead` times our seconds or the `longest` time, but has at least twice our time."""
    rivals = {"HiGHS": by_highs} | ({"SCIP": by_scip} if importlib.util.find_spec("pyscipopt") else {})
    proved(models.fleet(3, 12), method="lshaped")  # so that no row pays for the imports
    for name, (make, formulation) in works().items():
        if names and name not in names:
            continue
        ours, result = proved(make(), formulation, gap=GAP)
        form, best = extensive_form(make(), formulation), None
        seconds = max(min(lead * ours, longest), 2 * ours, 1)
        for title, rival in rivals.items():
            if timing := within(seconds, rival, form):
                agree(result.objective * (1 if result.sense == "minimize" else -1), timing.objective, 3 * GAP)
                best, seconds = title, timing.seconds
        faster(name, ours, best or " and ".join(rivals), seconds, finished=best is not None)


def stopped_after(seconds, problem, formulation):
    """The result of a solve that is interrupted after so many CPU seconds."""
    before = signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return ucb.solve(problem, formulation, progress=False, certify=False)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def everyday_early(names=None):
    """How good the decision is after a fifth of the proof's time, and what a certificate adds to that time."""
    proved(models.fleet(3, 12), method="lshaped")
    for name, (make, formulation) in works().items():
        if names and name not in names:
            continue
        ours, result = proved(make(), formulation, gap=GAP)
        try:
            loss = f"{abs(stopped_after(ours / 5, make(), formulation).objective / result.objective - 1):.2%} worse"
        except ucb.SolverError:
            loss = "no decision"
        row(f"{name}, stopped at a fifth", f"{ours / 5:.3g} s", "the proof", f"{ours:.3g} s", loss)
        problem, began = make(), time.process_time()
        ucb.solve(problem, formulation, progress=False, certify=True)
        at_most(f"{name}, with a certificate", time.process_time() - began, "without", ours)


GROUPS = {each.__name__: each for each in (everyday, everyday_early)}
