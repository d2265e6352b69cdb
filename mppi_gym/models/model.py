"""A system to control: its dynamics, its cost and its control limits."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mppi_gym import _checks
from mppi_gym._checks import Array
from mppi_gym.errors import ModelError, SettingError
from mppi_gym.models.parameters import Parameters

_ROLES = {
    "u": "u",
    "control": "u",
    "action": "u",
    "t": "t",
    "time": "t",
    "p": "p",
    "params": "p",
    "parameters": "p",
}


class ModelFunction:
    """A user's function, called with those of `u`, `t` and `p` that its signature asks for."""

    def __init__(self, role: str, function: Callable[..., Any], leading: str, extras: str) -> None:
        if not callable(function):
            raise ModelError(f"{role} must be a function, not {function!r}.")
        self.role, self.function, self._leading = role, function, leading
        self._extras: dict[str, str] = {}
        usage = f"{role} takes ({', '.join(leading)}) and, by name, any of {', '.join(extras)}"
        try:
            signature = inspect.signature(function)
        except ValueError:  # built-in functions
            return
        for argument in list(signature.parameters.values())[len(leading) :]:
            extra = _ROLES.get(argument.name, "?")
            if extra == "t" and argument.default not in (argument.empty, None, 0):
                raise ModelError(
                    f"{role}'s argument {argument.name!r} would get the clock's time in place of "
                    f"its default, {argument.default!r}. Rename it, or drop the default."
                )
            # A default for `p` or `params` is the user's own object, bound there on purpose.
            if extra in extras and (extra != "p" or argument.default is argument.empty):
                self._extras[argument.name] = extra
        try:
            signature.bind(*leading, **self._extras)
        except TypeError as error:
            raise ModelError(f"{usage}, but its signature is {signature}: {error}.") from None

    def __call__(self, x: Any, u: Any, t: Any, p: Any) -> Any:
        given = {"x": x, "u": u, "t": t, "p": p}
        extras = {name: given[extra] for name, extra in self._extras.items()}
        return self.function(*(given[name] for name in self._leading), **extras)


class Model:
    """Dynamics and cost as plain NumPy maths on one state.

    Args:
        step: `step(x, u)` returns the state `dt` seconds later.
        cost: `cost(x)` returns the running cost q, per second.
        state_size: The length of `x`.
        low, high: The limits of each control.
        dt: Seconds per step.
        terminal_cost: `terminal_cost(x)` is added at the end of the horizon.
        parameters: Numbers, arrays and `Table`s that may change at run time.
        natural_std: The standard deviation of the real system's control noise, per step.
        smooth_step, smooth_cost: Differentiable stand-ins for DDP, if `step` or `cost` jump.
        batched: The functions take `(K, state_size)` and `(K, controls)` arrays and are run as
            they are, not compiled. For neural networks and other code that cannot be traced.
        name: Shown in messages.

    Any of the functions may also take `t` (seconds since the agent's reset) and `p` (the
    parameters), and `cost` may take `u` (the control that led to `x`).
    """

    def __init__(
        self,
        step: Callable[..., Any],
        cost: Callable[..., Any],
        state_size: int,
        low: ArrayLike,
        high: ArrayLike,
        dt: float,
        terminal_cost: Callable[..., Any] | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        natural_std: ArrayLike | None = None,
        smooth_step: Callable[..., Any] | None = None,
        smooth_cost: Callable[..., Any] | None = None,
        batched: bool = False,
        name: str = "model",
    ) -> None:
        self._functions = {
            "step": ModelFunction("step", step, "xu", "tp"),
            "cost": ModelFunction("cost", cost, "x", "utp"),
        }
        for role, function, leading, extras in [
            ("terminal_cost", terminal_cost, "x", "tp"),
            ("smooth_step", smooth_step, "xu", "tp"),
            ("smooth_cost", smooth_cost, "x", "utp"),
        ]:
            if function is not None:
                self._functions[role] = ModelFunction(role, function, leading, extras)
        self._state_size = _checks.count("state_size", state_size)
        self._dt = _checks.number("dt", dt, above=0)
        self._parameters = Parameters(parameters or {})
        self._limit_changes = 0
        self._set_limits(low, high, np.size(low))
        self._natural_std = (
            None if natural_std is None else self.per_control("natural_std", natural_std)
        )
        self._batched = bool(batched)
        self.name = name

    state_size = property(lambda self: self._state_size)
    control_size = property(lambda self: len(self._low))
    dt = property(lambda self: self._dt)
    parameters = property(lambda self: self._parameters)
    natural_std = property(lambda self: self._natural_std)
    batched = property(lambda self: self._batched)

    @property
    def low(self) -> Array:
        return _checks.read_only(self._low)

    @low.setter
    def low(self, low: ArrayLike) -> None:
        self._set_limits(low, self._high, self.control_size)

    @property
    def high(self) -> Array:
        return _checks.read_only(self._high)

    @high.setter
    def high(self, high: ArrayLike) -> None:
        self._set_limits(self._low, high, self.control_size)

    @property
    def revision(self) -> int:
        """Grows whenever a limit or a parameter changes."""
        return self._limit_changes + self._parameters._revision

    def step(self, x: ArrayLike, u: ArrayLike, t: float = 0.0) -> Array:
        """The next state after one state and one control, in float64."""
        return self._call("step", x, u, t).reshape(self.state_size)

    def cost(self, x: ArrayLike, u: ArrayLike | None = None, t: float = 0.0) -> float:
        return self._call("cost", x, u, t).item()

    def terminal_cost(self, x: ArrayLike, t: float = 0.0) -> float:
        if "terminal_cost" not in self._functions:
            return 0.0
        return self._call("terminal_cost", x, None, t).item()

    def per_control(self, name: str, value: ArrayLike) -> Array:
        """Check a non-negative setting that is one number, or one for each control."""
        array = _checks.finite_array(name, value)
        if array.shape not in ((), (self.control_size,)) or (array < 0).any():
            raise SettingError(
                f"{name} must be a non-negative number, or a list of {self.control_size} "
                f"(one for each control), not {value!r}."
            )
        return _checks.read_only(np.full(self.control_size, array))

    def _call(self, role: str, x: ArrayLike, u: ArrayLike | None, t: float) -> Array:
        state = np.array(x, dtype=np.float64)
        control = np.zeros(self.control_size) if u is None else np.array(u, np.float64, ndmin=1)
        if state.shape != (self.state_size,) or control.shape != (self.control_size,):
            raise ModelError(
                f"{role} needs a state of shape ({self.state_size},) and a control of shape "
                f"({self.control_size},), not {state.shape} and {control.shape}."
            )
        if self.batched:
            state, control = state[None], control[None]
        result = self._functions[role](state, control, t, self._parameters)
        return np.asarray(result, dtype=np.float64)

    def _set_limits(self, low: ArrayLike, high: ArrayLike, size: int) -> None:
        lows = np.atleast_1d(_checks.finite_array("low", low))
        highs = np.atleast_1d(_checks.finite_array("high", high))
        if size == 0 or lows.shape != (size,) or highs.shape != (size,):
            raise SettingError(
                f"low and high need one entry for each control, not {low!r} and {high!r}."
            )
        if (lows > highs).any():
            raise SettingError(f"low must not exceed high, but they are {lows} and {highs}.")
        self._low, self._high = lows, highs
        self._limit_changes += 1

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {self.state_size} states, {self.control_size} controls>"
