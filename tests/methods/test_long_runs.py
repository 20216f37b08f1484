"""Limits, signals, and checkpoints."""

import json
import os
import signal
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from common import ENVIRONMENT, ROOT, command, module, needs_mpi, python, sampled, vendor, vendor_problem

import pyomo_ucb as ucb

every_method = pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])


def assert_honest(result, problem, status):
    best = ucb.solve(problem, ucb.APUB()).objective
    assert result.status == status
    assert result.bound <= best + 1e-4 <= result.objective + 2e-3
    assert result.objective == pytest.approx(ucb.apub_bound(ucb.evaluate(problem, result).costs))


@every_method
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iterations": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_limits_return_the_best_decision(limit, status, method):
    problem = sampled("ten_products", 40)
    assert_honest(ucb.solve(problem, ucb.APUB(), method=method, **limit), problem, status)


@every_method
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_return_the_best_decision(number, method, handled_sigterm):
    problem, before = sampled("ten_products", 40), signal.getsignal(number)
    result = ucb.solve(
        problem, ucb.APUB(), method=method, progress=lambda step: step.number == 1 and os.kill(os.getpid(), number)
    )
    assert_honest(result, problem, "interrupted")
    assert signal.getsignal(number) == before
    assert handled_sigterm == [number] * (number == signal.SIGTERM)


TERMINATED = """
import os, signal, sys, pyomo_ucb as ucb
from common import sampled

problem, kill = sampled("ten_products", 40), lambda step: os.kill(os.getpid(), signal.SIGTERM)
result = ucb.solve(problem, ucb.APUB(), method="lshaped", progress=kill)  # only rank 0 hears of iterations
result.save(sys.argv[1])
print("saved", flush=True)
ucb.solve(problem)
print("went on")
"""


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_script_without_a_handler_saves_its_result_and_ends_at_the_next_solve(ranks, tmp_path):
    done = python("-c", TERMINATED, tmp_path / "result.json", ranks=ranks)
    assert (done.returncode, "saved" in done.stdout, "went on" in done.stdout) == (143, True, False), done.stderr
    assert ucb.Result.read(tmp_path / "result.json").status == "interrupted"


SCRIPT = """
import os, signal, sys, pyomo_ucb as ucb
from common import sampled

def progress(step):
    print(step.number, flush=True)
    if step.number == int(sys.argv[3]):
        os.kill(os.getpid(), signal.SIGKILL)

problem = sampled("ten_products", 40)
result = ucb.solve(problem, ucb.APUB(), method=sys.argv[1], gap=1e-5, checkpoint=sys.argv[2], progress=progress)
result.save(sys.argv[2] + ".json")
"""


@needs_mpi
@pytest.mark.parametrize(
    "method", ["lshaped", *(pytest.param(each, marks=pytest.mark.long) for each in ("extensive", "ph"))]
)
def test_resume_after_a_kill_on_other_ranks(method, tmp_path):
    words = "-c", SCRIPT, method, tmp_path / "run"
    assert python(*words, 4).returncode != 0
    resumed = python(*words, 0, ranks=2)
    assert int(resumed.stdout.split()[0]) >= 4, resumed.stderr
    result = ucb.Result.read(tmp_path / "run.json")
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(ucb.solve(sampled("ten_products", 40), ucb.APUB()).objective, rel=2e-5),
    )


def test_a_finished_checkpoint_is_not_solved_again(tmp_path):
    problem, steps = sampled("two_items", 30), []
    first = ucb.sweep(problem, [ucb.APUB(), ucb.HoeffdingUCB()], checkpoint=tmp_path / "run")
    second = ucb.sweep(problem, [ucb.APUB(), ucb.HoeffdingUCB()], checkpoint=tmp_path / "run", progress=steps.append)
    assert ([each.objective for each in second], steps) == ([each.objective for each in first], [])


def test_replications_resume(tmp_path, handled_sigterm):
    mix, drawn = module("product_mix"), []

    def sampler(size, rng):
        drawn.append(size)
        if len(drawn) == 6:
            os.kill(os.getpid(), signal.SIGTERM)
        return mix.sample(size, rng)

    runs = [ucb.study(mix.model, sampler, [ucb.SAA()], 10, 9, 100, checkpoint=tmp_path / "run") for _ in range(2)]
    assert [(each.status, each.replications) for each in runs] == [("interrupted", 4), ("complete", 9)]
    assert drawn.count(10) == 9 + 1
    assert runs[1].true_costs == pytest.approx(ucb.study(mix.model, mix.sample, [ucb.SAA()], 10, 9, 100).true_costs)


@needs_mpi
@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.long), 2])
def test_the_command_saves_when_it_is_terminated(ranks, tmp_path):
    words = [
        "-m",
        "pyomo_ucb",
        "study",
        "models.product_mix",
        "--size",
        "30",
        "--replications",
        "1000000",
        "--test-size",
        "100",
        "--progress",
    ]
    job = subprocess.Popen(
        command(*words, "--json", tmp_path / "out.json", "--checkpoint", tmp_path / "run", ranks=ranks),
        cwd=ROOT,
        env=ENVIRONMENT,
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )
    for _ in range(600):
        if (tmp_path / "run").exists() or job.poll() is not None:
            break
        with pytest.raises(subprocess.TimeoutExpired):
            job.wait(0.1)
    job.terminate()
    job.wait(60)
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "interrupted"


def test_wrong_checkpoints_are_refused(tmp_path):
    path, problem = tmp_path / "run", sampled("product_mix", 20)
    ucb.solve(problem, ucb.APUB(), checkpoint=path)
    for other in ((sampled("product_mix", 20, 1), ucb.APUB()), (problem, ucb.APUB(0.9))):
        with pytest.raises(ucb.DataError, match="another problem"):
            ucb.solve(*other, checkpoint=path)
    whole, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    for damaged in (b"", whole[:-40], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]):
        path.write_bytes(damaged)
        with pytest.raises(ucb.DataError, match="damaged"):
            ucb.solve(problem, ucb.APUB(), checkpoint=path)
    with open(path, "wb") as file:
        np.savez(file, **{**arrays, "version": 99})
    with pytest.raises(ucb.DataError, match="newer"):
        ucb.solve(problem, ucb.APUB(), checkpoint=path)
    with pytest.raises(ucb.OptionError, match="Cannot write the checkpoint"):
        ucb.solve(problem, checkpoint=tmp_path / "missing" / "run")


class Blend(ucb.Shape):
    """Its repr does not show what it does."""

    def __init__(self, share):
        self._share = share

    def worst_case(self, costs, probabilities):
        return (1 - self._share) * probabilities + self._share * np.eye(len(costs))[costs.argmax()]


def with_cost(extra):
    model = vendor()
    model.cost.expr += extra(model)
    return vendor_problem(np.arange(10.0, 80, 10), model)


@pytest.mark.parametrize(
    "run",
    [
        lambda k, **o: ucb.solve(with_cost(lambda m: pyo.Expr_if(m.demand >= 20, k, 2) * m.short), **o),
        lambda k, **o: ucb.solve(with_cost(lambda m: (m.demand / 10) ** k * m.short), **o),
        lambda k, **o: ucb.solve(with_cost(lambda m: k * m.short**2), solver="highs", **o),
        lambda k, **o: ucb.solve(with_cost(lambda m: 0), ucb.TRO(1, Blend(k / 10)), **o),
        lambda k, **o: ucb.input_uncertainty.fel(ucb.input_uncertainty.Simulator(lambda a: k * a[0], [[1, 2]]), **o),
    ],
    ids=["condition", "power", "nonlinear", "shape", "simulator"],
)
def test_a_checkpoint_knows_all_that_defines_its_problem(run, tmp_path):
    for _ in range(2):
        run(2, checkpoint=tmp_path / "run")
    with pytest.raises(ucb.DataError, match="another problem"):
        run(3, checkpoint=tmp_path / "run")
