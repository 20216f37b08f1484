import os

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
