import gymnasium as gym
import pytest

from mppi_gym.envs import TASKS


@pytest.fixture(params=list(TASKS))
def task(request):
    return request.param


@pytest.fixture
def make(monkeypatch):
    """Makes unwrapped envs, without a display, and closes them afterwards."""
    monkeypatch.delenv("DISPLAY", raising=False)
    made = []

    def make(task, **parameters):
        made.append(gym.make(TASKS[task], **parameters).unwrapped)
        return made[-1]

    yield make
    for env in made:
        env.close()
