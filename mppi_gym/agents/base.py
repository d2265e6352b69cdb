"""What all agents share: from an observation to a state, and from a control to an action."""

import copy
import dataclasses
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mppi_gym import _checks
from mppi_gym._checks import Array
from mppi_gym.errors import SettingError, StateError
from mppi_gym.models.model import Model
from mppi_gym.models.table import Table

MAX_HORIZON = 10_000
_LARGEST = 3e38  # that float32 can hold


@dataclass(frozen=True, kw_only=True)
class Settings:
    seed: int | None = None  # None draws one

    def resolved(self, model: Any) -> Any:
        """A checked copy with every default filled in."""
        return dataclasses.replace(self, **self._clean(model))

    def _clean(self, model: Any) -> dict[str, Any]:
        seed = np.random.default_rng().integers(2**63) if self.seed is None else self.seed
        return {"seed": _checks.count("seed", seed, at_least=0)}


class Agent(ABC):
    name: ClassVar[str]
    settings_class: ClassVar[type[Settings]]

    def __init__(self, target: Model | gym.Env, settings: dict[str, Any]) -> None:
        self._requested = settings
        self._settings = self._resolve(settings, model_of(target))
        self._others: list[Agent] = []

    @property
    def settings(self) -> Any:
        return self._settings

    @abstractmethod
    def act(self, observation: ArrayLike) -> NDArray[Any]:
        """The action for an env's observation, or the control for a model's state."""

    def reset(self, seed: int | None = None) -> None:
        """Forget the episode and restart the noise, from a new seed if one is given."""
        if seed is not None:
            seed = _checks.count("seed", seed, at_least=0)
            self._settings = dataclasses.replace(self._settings, seed=seed)

    def describe(self) -> dict[str, Any]:
        """The agent's name and resolved settings, as plain numbers and lists."""
        settings = dataclasses.asdict(self._settings)
        return {"name": self.name} | {k: np.asarray(v).tolist() for k, v in settings.items()}

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Any]:
        """Stable-Baselines3's interface. Each row of a batch has its own plan."""
        single = np.ndim(observation) < 2
        rows = [observation] if single else list(np.asarray(observation))
        while len(self._others) < len(rows) - 1:
            self._others.append(self._twin(len(self._others) + 1))
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(rows))
        actions = []
        for agent, row, start in zip([self, *self._others], rows, starts, strict=False):
            if start:
                agent.reset()
            actions.append(agent.act(row))
        return actions[0] if single else np.stack(actions), state

    def _twin(self, number: int) -> "Agent":
        twin = copy.deepcopy(self, {id(self._others): [], **self._shared_with_twins()})
        twin.reset(self._settings.seed + number)
        return twin

    def _shared_with_twins(self) -> dict[int, Any]:
        return {}

    def _resolve(self, settings: dict[str, Any], model: Model | None) -> Any:
        kind = f"{self.name} setting"
        return _checks.from_keywords(kind, self.settings_class, settings).resolved(model)


class ModelAgent(Agent):
    """An agent that plans with a Model.

    An env supplies `unwrapped.model`. If it also has `unwrapped.task`, that translates
    observations and actions. Otherwise observations are states and actions are controls.
    """

    def __init__(self, target: Model | gym.Env, settings: dict[str, Any]) -> None:
        model = model_of(target)
        if model is None:
            raise SettingError(
                f"{self.name!r} plans with a model: pass a mppi_gym.Model, or an env that has "
                f"one as `env.unwrapped.model`. {target} has none."
            )
        super().__init__(target, settings)
        self._model = model
        self._task: Any = None
        self._action_type: Any = np.float64
        if isinstance(target, gym.Env):
            task = getattr(target.unwrapped, "task", None)
            self._task = task if hasattr(task, "state_from_observation") else None
            self._action_type = target.action_space.dtype
            warn_of_wrappers(self.name, target)

    @property
    def model(self) -> Model:
        return self._model

    def _with_changes(self, changes: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The settings asked for and as resolved now. A seed that was drawn is kept."""
        requested = self._requested | {"seed": self._settings.seed} | changes
        return requested, self._resolve(requested, self._model)

    def _state(self, observation: ArrayLike) -> Array:
        """The finite state that an observation stands for."""
        if self._task is not None:
            observation = self._task.state_from_observation(observation)
        shape = (self._model.state_size,)
        if (
            type(observation) is np.ndarray
            and observation.shape == shape
            and observation.dtype.kind == "f"
            and math.hypot(*observation.tolist()) < _LARGEST
        ):
            return observation  # the usual case, told apart in a microsecond
        state = _checks.finite_array("state", observation, shape, StateError)
        if np.abs(state).max() > _LARGEST:
            raise StateError(f"state must be within ±{_LARGEST:g}, not {state}.")
        return state

    def _action(self, control: NDArray[Any]) -> NDArray[Any]:
        if self._task is not None:
            return self._task.action_from_control(control)
        return control.astype(self._action_type)

    def _shared_with_twins(self) -> dict[int, Any]:
        parameters = self._model.parameters
        if self._task is not None and any(isinstance(parameters[n], Table) for n in parameters):
            raise SettingError(
                "This agent plans with the map of one env, so it cannot act in several at once. "
                "Make an agent for each env."
            )
        return {id(self._model): self._model, id(self._task): self._task}


def model_of(target: object) -> Model | None:
    if isinstance(target, Model):
        return target
    if not isinstance(target, gym.Env):
        raise SettingError(f"An agent needs a Gymnasium env or a mppi_gym.Model, not {target!r}.")
    model = getattr(target.unwrapped, "model", None)
    return model if isinstance(model, Model) else None


def warn_of_wrappers(agent: str, env: gym.Env) -> None:
    for space in ("observation_space", "action_space"):
        if getattr(env, space) != getattr(env.unwrapped, space):
            warnings.warn(
                f"A wrapper changes the env's {space}, but {agent!r} knows only the unwrapped "
                "env's. It will act badly on rescaled observations or actions.",
                stacklevel=2,
            )


def control_cost_matrix(value: ArrayLike, controls: int) -> Array:
    """The paper's R from a number, its diagonal, or the whole matrix."""
    given = _checks.finite_array("control_cost", value)
    if given.shape not in ((), (controls,), (controls, controls)):
        raise SettingError(
            f"control_cost must be a number, {controls} numbers or a {controls}×{controls} "
            f"matrix, not an array of shape {given.shape}."
        )
    matrix = given if given.ndim == 2 else np.diag(np.full(controls, given))
    rounding = 1e-12 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise SettingError(f"control_cost must be symmetric and not negative, not {value!r}.")
    return _checks.read_only(matrix)
