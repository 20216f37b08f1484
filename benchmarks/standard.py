"""The field's standard instances: one core, a gap of 1e-6, reading included."""

import functools
import runpy
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import pyomo_ucb as ucb
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.lshaped import first_point

from . import rivals
from .formulations import farmer, value
from .harness import SHARED, agree, apart, at_most, faster, row, sampled, timed

SMPS = SHARED / "data" / "smps"
LARGE = {"storm": 1000, "ssn": 1000, "20term": 1000}


def instance(name, samples=None):
    if name != "LandS":
        return ucb.read_smps(SMPS / name, samples=samples)
    lines = (SMPS / "lands3" / "lands3.sto").read_text().splitlines()
    lines[101] += "1"  # the file has 0.0 for 0.01
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "mended.sto").write_text("\n".join(lines))
        return ucb.read_smps(SMPS / "lands3", stoch=Path(folder) / "mended.sto", samples=samples)


def solved(name, samples):
    return value(instance(name, samples))


@functools.cache
def plain(name, samples):
    return timed(lambda: solved(name, samples))


def extensive():
    """A rival is stopped at 12 times our time, or 20 seconds; then a smaller sample checks the value."""
    for name, samples in {**LARGE, "LandS": 20_000}.items():
        ours, found = plain(name, samples)
        form = rivals.extensive_matrix(instance(name, samples))
        rival, theirs, expected = rivals.by_fastest(form, max(12 * ours, 20))
        if expected is None:
            smaller = rivals.by_highs(rivals.extensive_matrix(instance(name, 100)))[1]
            agree(value(instance(name, 100), method="lshaped"), smaller)
        else:
            agree(found, expected)
        faster(f"{name}, {samples:,} samples", ours, rival, theirs, finished=expected is not None)


def million():
    (small, _, _), (large, found, peak) = apart(solved, "LandS", 100_000), apart(solved, "LandS", None)
    agree(found, 225.6294)
    row(
        "LandS, all 10⁶ scenarios",
        f"{large:.3g} s, {peak:.2f} GB",
        "10⁵ samples",
        f"{small:.3g} s",
        f"{large / small:.1f}×",
    )


def apub_overhead():
    for name, samples in LARGE.items():
        ours, found = timed(lambda: value(instance(name, samples), ucb.APUB()))
        assert found >= plain(name, samples)[1]
        at_most(f"APUB, {name}, {samples:,} samples", ours, "our SAA", plain(name, samples)[0])


def storage():
    """A week of hourly bids for a wind farm with a battery. Each side runs once, and counts its CPU time."""
    problem = runpy.run_path(str(SHARED / "cases" / "storage.py"))["problem"]

    def run(formulation, method):
        began = time.process_time()
        found = value(problem(168, 365), formulation, method=method)
        return time.process_time() - began, found

    for formulation in (ucb.SAA(), ucb.APUB()):
        (ours, found), (theirs, expected) = (run(formulation, method) for method in ("auto", "extensive"))
        agree(found, expected)
        faster(f"{type(formulation).__name__}, storage, 168 hours, 365 samples", ours, "our extensive form", theirs)


def interior_start():
    problem = runpy.run_path(str(SHARED / "cases" / "storage.py"))["problem"](48, 200)
    ours, found = timed(lambda: value(problem, method="lshaped"))
    with patch.object(first_point, "approach", lambda *_: None):
        theirs, expected = timed(lambda: value(problem, method="lshaped"))
    agree(found, expected)
    faster("SAA, storage, 48 hours, 200 samples", ours, "L-shaped without its interior-point start", theirs)


def auto():
    """Each method is given as long as `auto` took, since a slower one cannot be the best."""
    works = {
        name: (functools.partial(instance, name, samples), ucb.SAA())
        for name, samples in {**LARGE, "LandS": 20_000}.items()
    }
    works["APUB, product mix, N = 10,000"] = lambda: sampled("product_mix", 10_000), ucb.APUB()
    works["farmer, N = 3000"] = lambda: farmer(3000), ucb.SAA()
    for count in (30, 1000):
        works[f"farmer with 30 crops, N = {count}"] = functools.partial(farmer, count, crops_multiplier=10), ucb.SAA()
    for name, (make, formulation) in works.items():
        ours, chosen = timed(lambda: ucb.solve(make(), formulation, progress=False, certify=False))
        best = ours, chosen.method
        for method in sorted({"extensive", "lshaped", "ph"} - {chosen.method}):
            options = {"method": method, "time_limit": ours, "progress": False, "certify": False}
            try:
                seconds, result = timed(lambda: ucb.solve(make(), formulation, **options))
            except StoppedError:  # it has no decision by then
                continue
            if result.status == "optimal":
                agree(result.objective, chosen.objective)
                best = min(best, (seconds, method))
        at_most(f"`auto` ({chosen.method}), {name}", ours, f"the best method ({best[1]})", best[0])


GROUPS = {each.__name__: each for each in (extensive, million, apub_overhead, storage, interior_start, auto)}
