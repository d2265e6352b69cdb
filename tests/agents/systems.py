"""Small systems with known answers. Their functions are named, so that they pickle."""

import numpy as np

from mppi_gym import Model

SAMPLERS = ["mppi", "mppi-paper", "cem", "predictive-sampling"]
BACKENDS = ["cpu", "numpy"]
DT = 0.1


def glide(x, u):
    return x + DT * u


def distance_squared(x, p):
    return p.weight * np.sum((x - p.goal) ** 2)


def point(cost=distance_squared, limit=4.0, **options):
    """A point in the plane whose velocity is the control."""
    options = {"parameters": {"goal": [1.0, -1.0], "weight": 10.0}, "natural_std": 0.1, **options}
    return Model(glide, cost, 2, [-limit] * 2, [limit] * 2, DT, **options)


def drive(agent, steps, state=(0.0, 0.0)):
    """The states after each step, and the controls, in the agent's own model."""
    states, controls = [np.array(state)], []
    for _ in range(steps):
        controls.append(agent.act(states[-1]))
        states.append(agent.model.step(states[-1], controls[-1]))
    return np.array(states[1:]), np.array(controls)


def without_noise(name):
    return {"natural_std" if name == "mppi-paper" else "std": 0.0}
