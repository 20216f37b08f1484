"""Our side of each benchmark, in this checkout and in another: python -m benchmarks.against FOLDER [WORD ...]

The two run in turn, in one process each, and each work counts at its least CPU time.
Only public names are used.
"""

import contextlib
import functools
import gc
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SMPS = Path(os.environ.get("PYOMO_UCB_SHARED", ROOT.parent / "shared")) / "data" / "smps"
SECONDS = 3  # that each work is repeated for, on each side; and at least twice


def works():
    import numpy as np

    import pyomo_ucb as ucb
    from models import linear_chance, product_mix

    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.tests.examples import farmer as example

    # The certificate is a separate cost, which earlier releases did not have.
    plain = {"certify": False} if "certify" in ucb.solve.__wrapped__.__code__.co_varnames else {}
    solve = functools.partial(ucb.solve, progress=False, **plain)

    @functools.cache
    def sampled(name, size):
        module = __import__(f"models.{name}", fromlist=["model"])
        return module.model._ucb_problem.with_data(module.sample(size, np.random.default_rng(0)))

    @functools.cache
    def chance(count, width):
        rows = linear_chance.sample(count, np.random.default_rng(0), width)
        return linear_chance.build(width)._ucb_problem.with_data(rows)

    def farmer(count, **keywords):
        names = example.scenario_names_creator(count)
        return ucb.from_creator(example.scenario_creator, names, {"num_scens": count, **keywords})

    def lands(samples):
        lines = (SMPS / "lands3" / "lands3.sto").read_text().splitlines()
        lines[101] += "1"  # the file has 0.0 for 0.01
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "mended.sto").write_text("\n".join(lines))
            return ucb.read_smps(SMPS / "lands3", stoch=Path(folder) / "mended.sto", samples=samples)

    def sweep(name, shape):
        return ucb.sweep(sampled(name, 1000), [ucb.TRO(step / 100, shape) for step in range(101)], progress=False)

    def path(name, mesh):
        with contextlib.suppress(ucb.InfeasibleError):
            solve(chance(1000, 10), ucb.Validated("within_limit", path=name, mesh=mesh))

    def bounded_mix():
        model = product_mix.build()
        return ucb.annotate(model, model.make, model.gamma, sampled("product_mix", 480).data, support=(0, [20, 14]))

    listed = {
        "SAA mix 10000": lambda: solve(sampled("product_mix", 10_000)),
        "creator farmer 3000": lambda: solve(farmer(3000)),
        "creator crops 30": lambda: solve(farmer(30, crops_multiplier=10)),
        "creator crops 1000": lambda: solve(farmer(1000, crops_multiplier=10)),
        "PH farmer 1000": lambda: solve(farmer(1000), method="ph", gap=1e-3),
        "sweep inventory": lambda: sweep("inventory", ucb.PhiDivergence("burg", 0.1)),
        "sweep Wasserstein": lambda: sweep("portfolio", ucb.Wasserstein(0.1)),
        "sweep MeanVariance": lambda: sweep("portfolio", ucb.MeanVariance()),
        "sweep TotalVariation": lambda: sweep("product_mix", ucb.TotalVariation(0.2)),
        "Wasserstein mix 480": lambda: solve(bounded_mix(), ucb.TRO(1, ucb.Wasserstein(0.5))),
        "Wasserstein items 10000": lambda: solve(sampled("three_items", 10_000), ucb.TRO(1, ucb.Wasserstein(2))),
        "scenario approach": lambda: solve(chance(100_000, 50), ucb.ScenarioApproach("within_limit")),
        "path scenario": lambda: path("scenario", np.arange(10, 501, 10)),
        "path ellipsoid": lambda: path("ellipsoid", np.linspace(3, 30, 50)),
        "path wasserstein": lambda: path("wasserstein", np.linspace(0.01, 1, 50)),
        "bagging": lambda: ucb.optimum_bound(sampled("product_mix", 50), size=25, resamples=6250),
    }
    for size in (1000, 10_000, 100_000):
        listed[f"APUB mix {size}"] = lambda size=size: solve(sampled("product_mix", size), ucb.APUB())
    for test in ("ks", "kuiper", "cvm", "watson", "ad"):
        listed[f"test of fit {test}"] = lambda test=test: solve(sampled("newsvendor", 10_000), ucb.RobustSAA(test))
    for samples in (20_000, None) if SMPS.is_dir() else ():
        listed[f"LandS {samples or 10**6}"] = lambda samples=samples: solve(lands(samples))
    for name in ("storm", "ssn", "20term") if SMPS.is_dir() else ():
        for each in (ucb.SAA(), ucb.APUB()):
            label = f"large {name} {type(each).__name__}"
            listed[label] = lambda name=name, each=each: solve(ucb.read_smps(SMPS / name, samples=1000), each)
    return listed


def serve():
    """Time each work that standard input names."""
    listed = works()
    print("\t".join(listed), flush=True)
    for line in sys.stdin:
        gc.collect()
        began = time.process_time()
        listed[line.strip()]()
        print(time.process_time() - began, flush=True)


def main(other, words):
    def started(folder):
        environment = {**os.environ, "PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-P", __file__], env=environment, **pipes)

    sides = started(ROOT), started(Path(other).resolve())
    names, _ = (side.stdout.readline().strip().split("\t") for side in sides)
    print("| Work | Here | There | Ratio |\n|---|---|---|---|")
    for name in (name for name in names if not words or any(word in name for word in words)):
        times = [], []
        while len(times[0]) < 2 or (sum(times[0]) < SECONDS and len(times[0]) < 40):
            for side, own in zip(sides, times, strict=True):
                print(name, file=side.stdin, flush=True)
                own.append(float(side.stdout.readline()))
        here, there = map(min, times)
        print(f"| {name} | {here:.3g} s | {there:.3g} s | {here / there:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else serve()
