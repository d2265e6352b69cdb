"""Sampling-based control beside reinforcement learning."""

from mppi_gym import envs as envs  # registers the tasks with Gymnasium
from mppi_gym._version import __version__
from mppi_gym.agents.registry import make_agent
from mppi_gym.models.model import Model
from mppi_gym.models.table import Table

__all__ = ["Model", "Table", "__version__", "make_agent"]
