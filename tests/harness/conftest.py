import sys
from types import SimpleNamespace

import pytest

from mppi_gym.cli import main


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])  # loading a user's module extends it
    monkeypatch.setenv("COLUMNS", "200")


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command in this process. An exception that escapes it fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mppi-gym", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run
