import os
import signal

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--highs-seed", type=int, help="send HiGHS down other paths, on which no test may depend")


def pytest_configure(config):
    if (seed := config.getoption("--highs-seed")) is None:
        return
    import highspy

    start = highspy.Highs.__init__

    def seeded(self):
        start(self)
        self.setOptionValue("random_seed", seed)

    highspy.Highs.__init__ = seeded


@pytest.fixture(autouse=True)
def no_termination_is_owed():
    """A test that sends itself SIGTERM must not end the next one."""
    from pyomo_ucb.methods.run.signals import terminated

    yield
    terminated.clear()


@pytest.fixture
def handled_sigterm():
    """The SIGTERMs that the script's own handler has heard of. With a handler, later solves go on."""
    heard = []
    previous = signal.signal(signal.SIGTERM, lambda number, frame: heard.append(number))
    yield heard
    signal.signal(signal.SIGTERM, previous)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command in this process, from the project's root; returns its exit code, output and errors."""
    from common import ROOT

    from pyomo_ucb.cli.main import main

    monkeypatch.chdir(ROOT)

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
