"""Other ways to solve a model with integers. Each runs in a process of its own, which ends at a limit on CPU time."""

import json
import math
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyomo_ucb as ucb
from pyomo_ucb.backends.linear.highs import Highs

from .everyday_rivals import Matrices, scip_model
from .harness import ROOT, SHARED
from .rivals import extensive_matrix

SMPS = SHARED / "data" / "smps"


def within(patience, rival, name, gap):
    """The rival's CPU seconds, whether it finished in `patience` seconds, and its value."""
    code = f"from {__name__} import report, {rival.__name__} as rival; report(rival, {name!r}, {gap}, {patience})"
    return _outcome([sys.executable, "-c", code], patience)


def plain_hedging_within(patience, name, gap):
    """Likewise for mpi-sppy's PH, whose two spokes' time is not counted."""
    code = f"from benchmarks.hedging_rival import report; report({name!r}, {gap}, {patience})"
    launcher = str(Path(sys.executable).with_name("mpiexec"))
    return _outcome([launcher, "-n", "3", sys.executable, "-m", "mpi4py", "-c", code], patience)


def _outcome(command, patience):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if "RESULT" in done.stdout:
        seconds, value = json.loads(done.stdout.split("RESULT")[1].splitlines()[0])
        return seconds, True, value
    if done.returncode == -signal.SIGKILL or "signal 9" in done.stdout:
        return patience, False, None
    raise RuntimeError(f"A rival failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def end_after(seconds):
    limit = math.ceil(time.process_time() + seconds)
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))


def report(rival, name, gap, patience):
    solve = rival(name, gap)
    began = time.process_time()
    end_after(patience)
    value = solve()
    print("RESULT", json.dumps([time.process_time() - began, value]))


def highs(name, gap):
    raw = Highs(extensive_matrix(ucb.read_smps(SMPS / name)), mip_rel_gap=gap, threads=1).raw

    def solve():
        raw.run()
        return raw.getObjectiveValue()

    return solve


def scip(name, gap):
    form = Matrices.of(extensive_matrix(ucb.read_smps(SMPS / name)))
    model = scip_model(form, gap)

    def solve():
        model.optimize()
        return model.getObjVal() + form.constant

    return solve


def scip_benders(name, gap):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"reading/storeader/usebenders": True, "limits/gap": gap})
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{name}.{ending}" for ending in ("cor", "tim", "sto")]
        for file in files:
            (Path(folder) / file).symlink_to(SMPS / name / file)
        (Path(folder) / "all.smps").write_text("\n".join(files) + "\n")
        model.readProblem(str(Path(folder) / "all.smps"))

    def solve():
        model.optimize()
        return model.getObjVal()

    return solve
