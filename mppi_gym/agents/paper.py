"""Algorithm 1 of Williams, Aldrich and Theodorou (2015), and nothing else."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mppi_gym._checks import Array
from mppi_gym.agents.likelihood import ratio_cost
from mppi_gym.agents.sampler import FAILED, Sampler, is_sound
from mppi_gym.kernels.language import Buffer, Group, Kernel, Machine, Program


class PaperSampler(Sampler):
    """The sum over samples in the update is split in two, so that no rollout has to be stored.

    Each group of rollouts weighs its own samples against its own best. `update` then rescales
    the groups' sums to the overall best, which gives the same weights as one sum would.
    """

    def explore(self, group: Group, sample: Any) -> Callable[[Any], list[Any]]:
        """δu ~ N(0, νσ²)."""
        memory, controls = group.memory, len(self.controls)
        self.draw_normals(group, sample, self.horizon * controls)
        std = [memory.std[j] for j in self.controls]
        return lambda i: [
            std[j] * memory.normals[i * controls + j, group.items] for j in self.controls
        ]

    def roll_out(self, group: Group) -> None:
        memory, k, limited = group.memory, group.items, self.limiter(group)
        R, nu_factor, lam = self.control_cost(group), memory.nu_factor[0], memory.temperature[0]
        gamma_inverse = [[r if type(r) is float else nu_factor * r for r in row] for row in R]
        perturbation = self.explore(group, k.index)

        # q̃ = q + ½(1 − 1/ν) δuᵀRδu + uᵀRδu + ½uᵀRu, with q at the state after each control.
        path, total = self.dynamics.start(group), group.variable(0.0)
        for i in group.range(self.horizon):
            u, du = self.plan(group, i), perturbation(i)
            q = path.advance(limited([u[j] + du[j] for j in self.controls]), i)
            memory.q[i, k] = q = q + ratio_cost(u, du, R, gamma_inverse)
            total.value = total.value + q
        phi = path.terminal_cost(self.horizon)
        sound = is_sound(total.value * self.model.dt + phi, path.state) & k.valid

        # δuᵢ is weighted by exp(−S̃ᵢ/λ), where S̃ᵢ = φ + Σ q̃ Δt is the cost-to-go from step i.
        to_go = group.variable(phi + 0.0)
        for steps_back in group.range(self.horizon):
            i = self.horizon - 1 - steps_back
            to_go.value = to_go.value + memory.q[i, k] * self.model.dt
            S = np.where(sound, to_go.value, FAILED)
            memory.best[i, group.index] = best = group.min(S)
            weight = np.exp((best - S) / lam)
            memory.sums[i, 0, group.index] = group.sum(weight)
            for j, du_j in enumerate(perturbation(i)):
                memory.sums[i, 1 + j, group.index] = group.sum(weight * du_j)
        memory.costs[k] = np.where(sound, to_go.value, FAILED)

    def update(self, group: Group, parts: int) -> None:
        """uᵢ ← uᵢ + Σ wᵢₖ δuᵢₖ / Σ wᵢₖ for the step i of this group; then send u₀ and shift."""
        memory, i, limited = group.memory, group.index, self.limiter(group)
        lowest = group.variable(FAILED)
        for part in group.spans(parts):
            lowest.value = np.minimum(part.masked(memory.best[i, part], FAILED), lowest.value)
        best, lam = group.min(lowest.value), memory.temperature[0]

        sums = group.variable([0.0] * (1 + len(self.controls)))
        for part in group.spans(parts):
            scale = part.masked(np.exp((best - memory.best[i, part]) / lam), 0.0)
            sums.value = [s + scale * memory.sums[i, j, part] for j, s in enumerate(sums.value)]
        weight, *weighted = (group.sum(s) for s in sums.value)

        found = best < FAILED
        u = [
            u + np.where(found, du / weight, 0.0)
            for u, du in zip(self.plan(group, i), weighted, strict=True)
        ]
        self.store_plan(group, i, limited(u), new_last=limited([0.0] * len(u)))
        for _ in group.when(i == 0):
            memory.outputs[len(u)] = found

    def program(self, lanes: int) -> Program:
        parts = math.ceil(self.samples / lanes)
        buffers = self.buffers(self.samples) | {
            "q": Buffer((self.horizon, self.samples), private=True),
            "costs": Buffer((self.samples,), spanned=True),
            "best": Buffer((self.horizon, parts), spanned=True, never_nan=True),
            "sums": Buffer((self.horizon, 1 + len(self.controls), parts), spanned=True),
        }
        kernels = [
            Kernel("roll_out", self.roll_out, items=self.samples),
            Kernel("update", lambda group: self.update(group, parts), groups=self.horizon),
        ]
        return Program(buffers, kernels, self.settings.iterations, self.dynamics.tables)

    def buffers(self, samples: int) -> dict[str, Buffer]:
        rows = self.normal_rows(self.horizon * len(self.controls))
        return super().buffers(samples) | {
            "normals": Buffer((rows, samples), private=True),
            "std": Buffer((len(self.controls),)),
            "nu_factor": Buffer((1,)),
            "temperature": Buffer((1,)),
        }

    def constants(self) -> dict[str, ArrayLike]:
        settings = self.settings
        return super().constants() | {
            "std": math.sqrt(settings.nu) * settings.natural_std,
            "nu_factor": 1 - 1 / settings.nu if settings.nu_term else 0.0,
            "temperature": settings.temperature,
        }

    def weights(self, machine: Machine) -> Array:
        costs = machine.read("costs").astype(np.float64)
        return np.exp((costs.min() - costs) / self.settings.temperature)
