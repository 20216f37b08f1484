"""A run stops when told, also inside a solver that does not. `python -m benchmarks stopping` measures how soon."""

import os
import signal
import stat
import sys
import threading

import highspy
import psutil
import pyomo.environ as pyo
import pytest
from common import SMPS, needs_shared, sampled, vendor, vendor_problem

import pyomo_ucb as ucb


@pytest.fixture
def deaf(monkeypatch):
    """HiGHS does its work on an integer program, and then does not return until the test is over."""
    over, entered = threading.Event(), threading.Event()

    class Deaf(highspy.Highs):
        def run(self):
            status = super().run()
            if len(self.getLp().integrality_) and not entered.is_set():
                entered.set()
                over.wait(120)
            return status

    monkeypatch.setattr(highspy, "Highs", Deaf)
    yield entered
    over.set()


def test_a_solver_that_ignores_its_limit_is_left_with_its_best_point_taken(deaf):
    problem = sampled("servers", 4)
    result = ucb.solve(problem, method="extensive", time_limit=2)
    assert deaf.is_set() and result.status in ("time_limit", "optimal")
    assert result.objective >= ucb.evaluate(problem, result).mean - 1e-6


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_heard_inside_a_solver(number, deaf):
    threading.Thread(target=lambda: deaf.wait(60) and os.kill(os.getpid(), number), daemon=True).start()
    assert ucb.solve(sampled("servers", 4), method="extensive").status in ("interrupted", "optimal")


def test_an_outside_program_is_ended(tmp_path, monkeypatch):
    program = tmp_path / "ipopt"
    program.write_text(
        f"#!{sys.executable}\nimport signal, sys, time\n"
        "if len(sys.argv) == 2:\n    sys.exit(print('Ipopt 3.14.0 ASL(1)'))\n"
        "signal.signal(signal.SIGINT, signal.SIG_IGN)\ntime.sleep(300)\n"
    )
    program.chmod(stat.S_IRWXU)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(pyo.SolverFactory.get_class("ipopt"), "_default_executable", lambda self: str(program))
    result = ucb.solve(vendor_problem([3.0, 5.0]), solver="ipopt", time_limit=2)
    assert (result.status, result.bound) == ("time_limit", pytest.approx(4))  # Jensen's: the mean demand's cost
    left = [
        each for each in psutil.Process().children() if each.status() != "zombie" and str(program) in each.cmdline()
    ]
    assert psutil.wait_procs(left, 30)[1] == []


@needs_shared
def test_the_users_own_limit_holds_beside_ours():
    problem = ucb.read_smps(SMPS / "dcap233_200")
    result = ucb.solve(problem, method="extensive", solver_options={"time_limit": 1}, time_limit=3000, progress=False)
    assert result.status == "time_limit" and result.bound <= 1834.566 <= result.objective + 0.01


def test_building_scenarios_is_stopped_too():
    from mpisppy.utils.sputils import attach_root_node

    def creator(name):
        model = vendor()
        attach_root_node(model, 0, [model.order])
        return model

    with pytest.raises(ucb.SolverError, match=r"Stopped \(time_limit\)"):
        ucb.solve(ucb.from_creator(creator, map(str, range(10**6))), time_limit=0)
