"""Settings tuned for the three tasks, by model name and agent."""

from typing import Any

TUNED: dict[str, dict[str, dict[str, Any]]] = {
    "mppi_gym.cartpole": {"mppi-paper": {"nu": 1500.0}},
    "mppi_gym.racecar": {},
    "mppi_gym.forest": {},
}
