"""Real processes: two ranks on the loopback interface, and runs that are killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from ensembles import assert_same
from killable import study

import torchsde_manifold as tm

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(
    "config.getoption('--device') != 'cpu'", reason="scripts use the CPU"
)


@pytest.fixture
def start():
    """Starts a script of this folder, and ends it after the test."""
    folders = [str(HERE.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    environment["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    processes = []

    def run(script, *arguments):
        command = [sys.executable, HERE / script, *map(str, arguments)]
        processes.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
        )
        return processes[-1]

    yield run
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_two_ranks(start, tmp_path):
    for rank in [start("two_ranks.py", rank, tmp_path / "store") for rank in range(2)]:
        errors = rank.communicate(timeout=400)[1]
        assert rank.returncode == 0, errors


@pytest.mark.slow
@pytest.mark.parametrize(
    "signals",
    [
        ["SIGKILL"],
        pytest.param(
            ["SIGKILL", "SIGINT", "SIGKILL", "SIGTERM", "SIGKILL"], marks=pytest.mark.slow
        ),
    ],
    ids=["once", "often"],
)
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_killed_run_resumes(signals, start, tmp_path):
    file, done = tmp_path / "run.npz", 0
    for turn, name in enumerate(signals):
        process = start("killable.py", file)
        while not file.exists() or tm.Run.load(file).paths == done:
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.05)
        time.sleep(0.013 * turn)
        process.send_signal(getattr(signal, name))
        assert process.wait(60) == -getattr(signal, name)
        done = tm.Run.load(file).paths
        assert 0 < done < 30_000
    assert_same(study(checkpoint=file), study())
    assert list(tmp_path.iterdir()) == [file]
