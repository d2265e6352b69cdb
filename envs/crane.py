"""A task of your own, from equations to a benchmark and a plot: python envs/crane.py

A gantry crane carries a load 3 m along its rail, and must not leave it swinging.
"""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import mppi_gym

DT, ROPE, GRAVITY = 0.05, 1.5, 9.81


def step(x, u):
    position, speed, angle, spin = x
    speed = speed + DT * u[0]
    spin = spin - DT * (GRAVITY * np.sin(angle) + u[0] * np.cos(angle)) / ROPE
    return [position + DT * speed, speed, angle + DT * spin, spin]


def cost(x, u, p):
    position, speed, angle, _ = x
    load = position + ROPE * np.sin(angle)
    return (load - p.goal) ** 2 + 10 * angle**2 + 0.1 * speed**2 + 0.01 * u[0] ** 2


class Crane(gym.Env):
    """The model with a noisy motor. Your simulator or robot would go here."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float64)
    max_steps = 160

    def __init__(self):
        self.model = mppi_gym.Model(step, cost, 4, [-2], [2], DT, parameters={"goal": 3.0})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.array([0, 0, self.np_random.uniform(-0.2, 0.2), 0]), 0
        return self.state, {}

    def step(self, action):
        self.state = self.model.step(self.state, action + self.np_random.normal(0, 0.1))
        self.steps += 1
        q = self.model.cost(self.state, action)
        info = {"cost": q, "is_success": q < 0.05}
        return self.state, -q, False, self.steps == self.max_steps, info


def plot(path):
    figure = Figure(figsize=(8, 3), layout="constrained")
    rail, swing = figure.subplots(1, 2)
    for name in ("mppi", "ddp"):
        env = Crane()
        agent = mppi_gym.make_agent(name, env, horizon=50, seed=0)
        states = [env.reset(seed=0)[0]]
        for _ in range(env.max_steps):
            states.append(env.step(agent.act(states[-1]))[0])
        times, states = DT * np.arange(len(states)), np.array(states)
        rail.plot(times, states[:, 0], label=name)
        swing.plot(times, np.degrees(states[:, 2]))
    rail.set(xlabel="time (s)", ylabel="trolley (m)")
    swing.set(xlabel="time (s)", ylabel="swing (°)")
    rail.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    print(mppi_gym.benchmark(["random", "cem", "ddp", "mppi"], [Crane], seeds=5))
    plot("crane.png")
