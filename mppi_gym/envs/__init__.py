"""Gymnasium environments on PyBullet."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium as gym

TASKS = {
    "cartpole": "MPPI/CartPoleSwingUp-v0",
    "racecar": "MPPI/RaceCar-v0",
    "forest": "MPPI/QuadrotorForest-v0",
}
_CLASSES = {"cartpole": "CartPoleEnv", "racecar": "RaceCarEnv", "forest": "ForestEnv"}

# No max_episode_steps: the envs truncate themselves, so that `duration=` can lengthen an episode.
for _task, _id in TASKS.items():
    if _id not in gym.registry:
        gym.register(_id, entry_point=f"mppi_gym.envs.{_task}:{_CLASSES[_task]}")

# Not Sb3VecEnv, since a star import must work without the rl extra.
__all__ = ["TASKS", "BatchedEnv"]

if TYPE_CHECKING:
    from mppi_gym.envs.batched.env import BatchedEnv
    from mppi_gym.envs.sb3 import Sb3VecEnv as Sb3VecEnv
else:

    def __getattr__(name: str) -> Any:
        """These load the compiler and PyTorch, so they wait until they are used."""
        modules = {"BatchedEnv": "batched.env", "Sb3VecEnv": "sb3"}
        if name not in modules:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{modules[name]}"), name)
