"""Gymnasium environments on PyBullet."""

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

__all__ = ["TASKS"]
