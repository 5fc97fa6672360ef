"""The command `python -m torchsde_manifold check`."""

import os
import subprocess
import sys

import pytest
import torch
from support import cpu_kernels

from torchsde_manifold import __main__ as command
from torchsde_manifold.compiler.backends.cpp.kernel import NativeKernel


def run_check(**environment):
    arguments = [sys.executable, "-m", "torchsde_manifold", "check"]
    return subprocess.run(arguments, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
def test_a_sound_installation_passes():
    result = run_check()
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"torch {torch.__version__}" in result.stdout
    assert (
        sum(line.startswith("cpu") and line.endswith("ok") for line in result.stdout.split("\n"))
        == 4
    )


@pytest.mark.slow
def test_a_missing_compiler_is_named():
    result = run_check(CXX="no-such-compiler")
    assert result.returncode == 1 and "no C++ compiler was found" in result.stdout


@pytest.mark.slow
@cpu_kernels
@pytest.mark.parametrize("factor", [1.01, float("nan")])
def test_a_wrong_gradient_is_a_mismatch(factor, monkeypatch, capsys):
    run = NativeKernel.run

    def wrong(kernel, launch):
        totals = run(kernel, launch)
        return totals if totals is None else factor * totals

    monkeypatch.setattr(NativeKernel, "run", wrong)
    monkeypatch.setattr(command, "_JOBS", command._JOBS[-1:])
    assert not command.check()
    assert "MISMATCH" in capsys.readouterr().out
