import contextlib
import csv
import dataclasses
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
TOYS = Path(__file__).with_name("toys.py")


def outcomes(episodes):
    """Episodes without what the clock decides."""
    return [
        {k: v for k, v in dataclasses.asdict(episode).items() if not k.startswith("latency")}
        for episode in episodes
    ]


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


@contextlib.contextmanager
def python(*arguments, **options):
    """A Python process that does not outlive the test."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    env = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, **(pipes | {"env": env} | options)) as process:
        try:
            yield process
        finally:
            process.kill()
