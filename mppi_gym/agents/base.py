"""What all agents share: from an observation to a state, and from a control to an action."""

from dataclasses import dataclass

from mppi_gym._checks import Array


@dataclass(frozen=True)
class Rollouts:
    """Some of the rollouts behind the last control, the heaviest first."""

    states: Array  # (count, horizon + 1, state_size)
    controls: Array  # (count, horizon, controls)
    costs: Array  # (count,)
    weights: Array  # (count,), each one's share of the whole sample's weight
