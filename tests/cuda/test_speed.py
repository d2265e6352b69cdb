import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.gpu
@pytest.mark.parametrize("device", ["real"], indirect=True)
def test_the_speed_benchmark_runs(device, capsys):
    """Shows its table, and asserts nothing about the times."""
    command = [sys.executable, "benchmarks/speed.py", "--backend", "cuda"]
    table = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    with capsys.disabled():
        print(f"\n{table}")
    assert "|" in table
