import pytest

from mppi_gym.harness.training.recipe import read_recipe

_TINY = {
    "ppo": ["sb3.n_steps=8", "sb3.batch_size=32"],
    "sac": ["sb3.learning_starts=32", "sb3.batch_size=16", "sb3.buffer_size=1000"],
}


@pytest.fixture
def tiny_recipe():
    """A shipped recipe cut down to a moment's work."""

    def make(task, algorithm, *changes):
        small = ["steps=128", "envs=4", "checkpoints=2", "validation_episodes=2"]
        return read_recipe(task, algorithm, None, [*small, *_TINY[algorithm], *changes])

    return make
