"""Settings tuned for the three tasks, by model name and agent. benchmarks/ has the searches."""

from typing import Any

_CARTPOLE = {"samples": 512, "iterations": 2, "horizon": 50, "knots": 6}
_RACECAR = {"samples": 512, "iterations": 2, "horizon": 100, "knots": 6}
_FOREST = {"samples": 512, "iterations": 2, "horizon": 65, "knots": 8}

# "mppi-paper" keeps the paper's horizon, R and exact temperature, with the best ν of its range.
TUNED: dict[str, dict[str, dict[str, Any]]] = {
    "mppi_gym.cartpole": {
        "mppi": _CARTPOLE,
        "mppi-paper": {"nu": 1500.0},
        "cem": _CARTPOLE,
        "predictive-sampling": _CARTPOLE,
    },
    "mppi_gym.racecar": {
        "mppi": _RACECAR,
        "mppi-paper": {"nu": 50.0},
        "cem": _RACECAR,
        "predictive-sampling": _RACECAR,
    },
    "mppi_gym.forest": {
        "mppi": _FOREST,
        "mppi-paper": {"nu": 300.0},
        "cem": _FOREST,
        "predictive-sampling": _FOREST,
    },
}
