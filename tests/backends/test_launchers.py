"""Open MPI, and the Slurm script of docs/clusters.md on a private Slurm of one node. Each skips where it is absent."""

import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from common import ENVIRONMENT, PROGRAMS, ROOT, SMPS, needs_shared, python

import pyomo_ucb as ucb

pytestmark = pytest.mark.long
SLURM_PROGRAMS = f"{PROGRAMS}{os.pathsep}/usr/sbin"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture
def open_mpi():
    """The environment for Debian's Open MPI, or for the one that is installed under PYOMO_UCB_OPENMPI."""
    prefix = os.environ.get("PYOMO_UCB_OPENMPI")
    mpiexec = shutil.which(f"{prefix}/bin/mpiexec" if prefix else "mpiexec.openmpi")
    if mpiexec is None:
        pytest.skip("there is no Open MPI")
    return {
        "PYOMO_UCB_MPIEXEC": mpiexec,
        "MPI4PY_LIBMPI": f"{prefix}/lib/libmpi.so.40" if prefix else "libmpi.so.40",
        "OMPI_MCA_btl": "self,vader",  # shared memory: without a network, its TCP transport prints warnings
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",  # version 4
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # version 5
    }


def test_the_tests_of_ranks_pass_under_open_mpi(open_mpi):
    library = python("-c", "from mpi4py import MPI; print(MPI.get_vendor()[0])", **open_mpi)
    assert library.stdout == "Open MPI\n", library.stderr
    words = "tests/backends/test_mpi.py", "-m", "long or not long", "-k", "not 16"
    done = python("-m", "pytest", "-q", *words, timeout=1500, **open_mpi)
    assert (done.returncode, "skipped" in done.stdout) == (0, False), done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def comes_true(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


@pytest.fixture(scope="module")
def slurm():
    """A function that runs one of Slurm's commands against daemons of our own."""
    if not all(shutil.which(name, path=SLURM_PROGRAMS) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        pytest.skip("there is no Slurm")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # or munged refuses it
        host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
        settings = CONFIGURATION.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
        (folder / "slurm.conf").write_text(settings)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        environment = ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": SLURM_PROGRAMS}

        def start(*words):
            daemon = stack.enter_context(subprocess.Popen(words, env=environment))
            stack.callback(daemon.terminate)

        def run(*words, cwd=ROOT):
            return subprocess.run(words, capture_output=True, text=True, env=environment, cwd=cwd, timeout=600)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()))
        comes_true((folder / "munge.socket").exists, 10)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        if not comes_true(lambda: run("sinfo", "--noheader", "--format=%t").stdout.strip() == "idle", 30):
            pytest.skip("Slurm does not start here")
        stack.callback(run, "scancel", "--partition=all")
        yield run


@needs_shared
def test_the_documented_script_is_stopped_and_resumed(slurm, tmp_path):
    script = re.search(r"```bash\n(#!/bin/bash.*?)```", (ROOT / "docs" / "clusters.md").read_text(), re.DOTALL)[1]
    (tmp_path / "job.sh").write_text(script.replace("--samples 20000", "--samples 600 --formulation saa"))
    shutil.copytree(SMPS / "ssn", tmp_path, dirs_exist_ok=True)
    submit = "sbatch", "--ntasks=2", "--output=log"

    job = slurm(*submit, "--parsable", "job.sh", cwd=tmp_path).stdout.strip()
    assert comes_true((tmp_path / "ssn.checkpoint").exists, 120), (tmp_path / "log").read_text()
    slurm("scancel", "--signal=TERM", job)  # as --signal does before the time is up
    assert comes_true(lambda: not slurm("squeue", "--noheader").stdout, 60)
    stopped = json.loads((tmp_path / "ssn.json").read_text())
    assert stopped["status"] == "interrupted"

    assert slurm(*submit, "--wait", "job.sh", cwd=tmp_path).returncode == 0, (tmp_path / "log").read_text()
    resumed = ucb.Result.read(tmp_path / "ssn.json")
    alone = ucb.solve(ucb.read_smps(SMPS / "ssn", samples=600), progress=False, certify=False)
    assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(alone.objective, rel=2e-6))


def test_tasks_that_srun_did_not_connect_are_refused(slurm):
    words = "solve", "models/product_mix.py", "--data", "scenario_trees/product_mix.csv"
    done = slurm("srun", "--ntasks=2", "--mpi=none", "pyomo-ucb", *words)
    assert (done.returncode, done.stdout, done.stderr.count("--mpi=pmi2")) == (1, "", 1), done.stderr
    assert "mpiexec" not in done.stderr
