"""The settings of "mppi-paper", and the temperature that makes its importance sampling exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mppi_gym import _checks
from mppi_gym._checks import Array
from mppi_gym.agents.sampler import SamplingSettings
from mppi_gym.errors import SettingError
from mppi_gym.models.model import Model

COLDEST, HOTTEST = 1e-30, 1e30  # temperatures that float32 can divide by
_DEFAULT_NOISE = 0.01  # of the control range, for a model that states none


def natural_temperature(control_cost: Array, natural_std: Array, dt: float) -> float:
    """λ = Rσ²Δt. If the noisy controls disagree on it no λ is exact, and this is their mean."""
    each = (np.diag(control_cost) * natural_std**2 * dt)[natural_std > 0]
    return float(each.mean()) if each.size else 0.0


@dataclass(frozen=True, kw_only=True)
class PaperSettings(SamplingSettings):
    samples: int = 1000
    control_cost: Any = 1.0
    nu: float = 100.0
    natural_std: Any = None  # None takes the model's
    temperature: float | None = None  # None takes the exact one
    nu_term: bool = True  # False leaves ½(1 − 1/ν) δuᵀRδu out, to show what it does

    def _clean(self, model: Model) -> dict[str, Any]:
        clean = super()._clean(model)
        std = model.natural_std if self.natural_std is None else self.natural_std
        std = _DEFAULT_NOISE * (model.high - model.low) if std is None else std
        std = model.per_control("natural_std", std)
        temperature = self.temperature
        if temperature is None:
            temperature = natural_temperature(clean["control_cost"], std, model.dt)
            if temperature == 0 and std.any():
                raise SettingError(
                    "The default temperature, control_cost × natural_std² × dt, is zero here. "
                    "Give a temperature, or a control_cost above zero."
                )
            temperature = temperature or 1.0  # without noise, any will do
        return clean | {
            "nu": _checks.number("nu", self.nu, above=0),
            "natural_std": std,
            "temperature": _checks.number(
                "temperature", temperature, above=0, at_least=COLDEST, at_most=HOTTEST
            ),
            "nu_term": _checks.flag("nu_term", self.nu_term),
        }
