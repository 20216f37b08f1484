"""Other ways to solve a model with integers. Each runs in a process of its own, which ends at a limit on CPU time."""

import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyomo_ucb as ucb
from pyomo_ucb.backends.linear.highs import Highs

from .harness import ROOT, SHARED
from .rivals import extensive_matrix

SMPS = SHARED / "data" / "smps"


def within(patience, rival, name, gap):
    """The rival's CPU seconds, and its value; None if `patience` seconds were too few."""
    code = f"from {__name__} import report, {rival.__name__} as rival; report(rival, {name!r}, {gap}, {patience})"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if done.returncode > 0:
        raise RuntimeError(f"{rival.__name__} failed on {name}.")
    return (patience, None) if done.returncode else tuple(json.loads(done.stdout.splitlines()[-1]))


def report(rival, name, gap, patience):
    solve = rival(name, gap)
    began = time.process_time()
    limit = math.ceil(began + patience)
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    value = solve()
    print(json.dumps([time.process_time() - began, value]))


def highs(name, gap):
    raw = Highs(extensive_matrix(ucb.read_smps(SMPS / name)), mip_rel_gap=gap, threads=1).raw

    def solve():
        raw.run()
        return raw.getObjectiveValue()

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
