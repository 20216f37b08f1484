"""Real ranks. A test that hangs fails by its timeout."""

import functools
import json
import textwrap

import pytest
from common import needs_mpi, python

pytestmark = needs_mpi
MIX = ["models/product_mix.py", "--data", "scenario_trees/product_mix.csv"]
CREATOR = """
    import os, signal, time
    from common import vendor
    from mpisppy.utils.sputils import attach_root_node

    def scenario_creator(name):
        model = vendor(int(name[4:]))
        if name == "scen5":
            {fault}
        attach_root_node(model, 0, [model.order])
        return model
"""


@functools.cache
def figures(ranks, *words):
    done = python("-m", "on_ranks", *words, ranks=ranks, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("ranks", "words"),
    [
        (2, ()),
        (3, ("few",)),
        pytest.param(2, ("full",), marks=pytest.mark.long),
        pytest.param(3, ("full",), marks=pytest.mark.long),
        pytest.param(16, ("few",), marks=pytest.mark.long),
    ],
)
def test_the_number_of_ranks_changes_nothing(ranks, words):
    serial = figures(1, *words)
    for name, value in figures(ranks, *words).items():
        assert value == pytest.approx(serial[name], rel=2e-3 if name.startswith("ph") else 2e-6), name


@pytest.mark.parametrize("ranks", [3, pytest.param(16, marks=pytest.mark.long)])
def test_large_programs_stay_spread_in_the_tools_and_constraints(ranks):
    runs = [python("-m", "held_apart", ranks=each, timeout=900) for each in (1, ranks)]
    assert [done.returncode for done in runs] == [0, 0], runs[1].stderr
    serial, spread = (json.loads(done.stdout) for done in runs)
    for name, (value, held) in spread.items():
        assert (value, held < 0.75) == (pytest.approx(serial[name][0], rel=1e-5), True), name


def script(tmp_path, text):
    (tmp_path / "script.py").write_text(textwrap.dedent(text))
    return tmp_path / "script.py"


def test_only_rank_0_prints_and_writes(tmp_path):
    words = ["mpisppy.tests.examples.farmer", "--num-scens", 20, "--report", tmp_path / "report.html"]
    done = python("-m", "pyomo_ucb", "solve", *words, ranks=2)
    assert (done.returncode, done.stderr, done.stdout.count("With 95% confidence")) == (0, "", 1)
    assert "than that of simply optimising" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "words",
    [
        ["solve", "--method", "ph"],
        *(pytest.param([each], marks=pytest.mark.long) for each in ("compare", "optimum-bound")),
    ],
    ids=" ".join,
)
def test_a_creators_exception_ends_all_ranks_and_is_shown_once(words, tmp_path):
    path = script(tmp_path, CREATOR.format(fault="raise KeyError('no such depot')"))
    done = python("-m", "pyomo_ucb", words[0], path, "--num-scens", 6, *words[1:], ranks=3, timeout=60)
    assert (done.returncode, done.stderr.count("Traceback")) == (1, 1), done.stderr
    assert "scenario scen5" in done.stderr
    assert 'script.py", line 9' in done.stderr


def test_a_killed_rank_ends_the_job(tmp_path):
    path = script(tmp_path, CREATOR.format(fault="os.kill(os.getpid(), signal.SIGKILL)"))
    assert python("-m", "pyomo_ucb", "solve", path, "--num-scens", 6, ranks=2, timeout=60).returncode != 0


def test_an_error_in_mid_run_reaches_every_rank(tmp_path):
    text = """
        import pyomo_ucb as ucb
        from common import module, sampled
        from pyomo_ucb.backends.mpi import world

        class Fragile(ucb.Shape):
            calls = 0
            def worst_case(self, costs, probabilities):
                self.calls += 1
                return probabilities * (1 / (self.calls < 2 or world().rank == 0))

        def sampler(size, rng):
            return module("product_mix").sample(size, rng) * (1 / (size > 9 or world().rank == 0))

        problem = sampled("product_mix", 30)
        methods = "extensive", "lshaped", "ph"
        calls = [lambda m=m: ucb.solve(problem, ucb.TRO(1, Fragile()), method=m) for m in methods]
        for call in (*calls, lambda: ucb.study(problem, sampler, [ucb.SAA()], 9, 10**6, 100)):
            try:
                call()
            except ucb.Error as error:
                print("caught", "ZeroDivisionError" in str(error), flush=True)
        print(ucb.solve(problem).status, flush=True)
        if world().rank == 1:
            raise RuntimeError("outside the library")
        ucb.solve(problem)
    """
    done = python(script(tmp_path, text), ranks=2, timeout=90)
    assert (done.stdout.count("True"), done.stdout.count("optimal")) == (8, 2), done.stderr
    assert done.returncode != 0
    assert "outside the library" in done.stderr


def test_different_data_are_detected(tmp_path):
    text = """
        import numpy as np, pyomo_ucb as ucb
        from common import vendor_problem
        ucb.solve(vendor_problem(np.random.default_rng().random(9)))
    """
    done = python(script(tmp_path, text), ranks=2, timeout=60)
    assert (done.returncode != 0, done.stderr.count("were given different models or data")) == (True, 1)


@pytest.fixture
def without_library(tmp_path):
    """An mpi4py that fails as one without an MPI library does."""
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").write_text("")
    (tmp_path / "mpi4py" / "MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    return {"PYTHONPATH": str(tmp_path)}


def test_mpiexec_without_a_usable_mpi4py_is_refused(without_library):
    done = python("-m", "pyomo_ucb", "solve", *MIX, ranks=2, **without_library)
    assert (done.returncode, done.stdout, done.stderr.count("mpi4py is not usable")) == (1, "", 1)


def test_another_mpis_launcher_is_refused():
    done = python("-m", "pyomo_ucb", "solve", *MIX, OMPI_COMM_WORLD_SIZE="4", OMPI_COMM_WORLD_RANK="0")
    assert (done.returncode, done.stdout, "another MPI" in done.stderr) == (1, "", True), done.stderr


def test_under_srun_the_advice_is_about_srun(without_library):
    srun = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    for environment, advice in ((srun, "--mpi=pmi2"), (srun | without_library, "--ntasks=1")):
        done = python("-m", "pyomo_ucb", "solve", *MIX, **environment)
        assert (done.returncode, advice in done.stderr, "mpiexec" in done.stderr) == (1, True, False), done.stderr


@pytest.mark.parametrize("size", [1000, pytest.param(2**31 + 1000, marks=pytest.mark.long)])
def test_large_messages_arrive_whole(size, tmp_path):
    text = f"""
        import numpy as np
        from pyomo_ucb.backends import mpi

        mpi._LARGE = min(mpi._LARGE, {size})
        comm = mpi.world()

        def message(sender):
            if comm.rank != sender:
                return None
            cells = np.zeros({size}, dtype=np.uint8)
            cells[0], cells[-1] = 3, 4
            return dict(cells=cells)

        def check(got):
            assert (len(got["cells"]), got["cells"].sum(), got["cells"][-1]) == ({size}, 7, 4)

        check(comm.broadcast(message(0)))
        check(comm.allgather(message(1))[1])
        for got in comm.gather(message(1))[1:]:
            check(got)
            print("whole")
    """
    done = python(script(tmp_path, text), ranks=2)
    assert (done.returncode, done.stdout) == (0, "whole\n"), done.stderr


def test_without_a_library_one_process_still_solves(without_library):
    words = ["mpisppy.tests.examples.farmer", "--num-scens", 3, "--formulation", "saa", "--method", "ph"]
    done = python("-m", "pyomo_ucb", "solve", *words, **without_library)
    assert (done.returncode, "-108,390" in done.stdout) == (0, True), done.stderr
