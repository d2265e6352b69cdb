"""A cart on a rail. The drawing's unit of length is the pole."""

import math

import numpy as np

from mppi_gym._checks import Array
from mppi_gym.envs.rendering import mesh
from mppi_gym.envs.rendering.canvas import Canvas, Palette
from mppi_gym.envs.rendering.paths import Stroke
from mppi_gym.envs.rendering.scene import Scene

_FLOOR = -1.25
_STEEL, _DARK = (176, 186, 200), (44, 48, 58)


class CartPoleScene(Scene):
    def _build(self) -> None:
        self._unit = unit = self._task.parameters.length
        self._palette = Palette((14, 19, 32), (44, 55, 78), (70, 82, 104), 11 * unit, 2.15 * unit)

        def rod(start: list[float], end: list[float], radius: float, *style: object) -> mesh.Mesh:
            ends = unit * np.array([start, end])
            return mesh.rod(ends[0], ends[1], unit * radius, *style)  # type: ignore[arg-type]

        outline = [(-27, -7), (27, -7), (27, 3), (20, 9), (-20, 9), (-27, 3)]
        sides = [[(x, y, z) for x, z in outline] for y in (2, 22)]
        self._cart = mesh.loft(np.array(sides) * unit / 100, (52, 152, 255))
        self._wheel = mesh.join(
            rod([0, -0.01, 0], [0, 0.02, 0], 0.075, _DARK, 1, 20),
            rod([0, -0.015, 0], [0, -0.01, 0], 0.05, (236, 240, 246), 2, 16),
            rod([-0.047, -0.02, 0], [0.047, -0.02, 0], 0.009, _DARK, 3, 4),
        )
        self._pole = mesh.join(
            rod([0, 0, 0], [0, 0, -1], 0.022, (255, 236, 200), 4),
            rod([0, -0.04, 0], [0, 0.02, 0], 0.04, _STEEL, 5, 16),
            mesh.ball(0.075 * unit, (255, 110, 70), 5).moved([0, 0, -unit]),
        )
        self._rail = mesh.box((-9 * unit, 9 * unit), 0.12 * unit, (-0.05 * unit, 0), _STEEL, 1)
        self._post = mesh.join(
            mesh.box(unit * np.array([-0.14, 0.14]), 0.14 * unit, (0, 0.03 * unit), (96, 106, 124)),
            rod([0, 0, 0.03], [0, 0, -_FLOOR - 0.2], 0.04, (120, 130, 148), 1),
        )

    def _canvas(self, state: Array) -> Canvas:
        # The camera lets the cart move in the frame, and follows before it leaves.
        slack = 1.3 * self._unit * min(self.width / self.height / 1.78, 1)
        x = state[0] - slack * math.tanh(state[0] / slack)
        eye = [x, -6 * self._unit, 0.9 * self._unit]
        return Canvas(self._size, eye, [0, 6, -1.08], 2.1, self._palette)

    def _paint(self, canvas: Canvas, state: Array, time: float, strokes: list[Stroke]) -> None:
        unit, position, angle = self._unit, state[0], state[2]
        middle = round(canvas.eye[0] / unit)
        tiles = np.array([(i, j) for i in range(middle - 8, middle + 8) for j in range(-3, 11)])
        tiles = tiles[tiles.sum(axis=1) % 2 == 0]
        corners = np.insert(tiles[:, None] + [(0.0, 0), (1, 0), (1, 1), (0, 1)], 2, _FLOOR, axis=2)
        canvas.polygons(corners * unit, (82, 96, 120))

        rail = self._rail.moved([canvas.eye[0], 0.12 * unit, -0.16 * unit])
        wheels = [
            self._wheel.moved([position + side * unit, 0, -0.085 * unit], turn)
            for turn in [mesh.about(1, position / (0.075 * unit))]
            for side in (-0.17, 0.17)
        ]
        cart = mesh.join(self._cart.moved([position, 0, 0]), *wheels)
        pole = self._pole.moved([position, 0, 0], mesh.about(1, -angle))
        canvas.shadow(mesh.join(rail, cart, pole), _FLOOR * unit, np.array([-0.2, -0.5, 0.84]))
        for post in range(middle // 4 * 4 - 6, middle + 8, 4):
            canvas.solid(self._post.moved([post * unit, 0.12 * unit, _FLOOR * unit]))
        canvas.solid(rail)
        mark = np.array([(-0.03, 0, -0.21), (0.03, 0, -0.21), (0.03, 0, -0.16), (-0.03, 0, -0.16)])
        canvas.polygons(mark[None] * unit, (120, 255, 150))  # where the cost wants the cart
        for stroke in strokes:
            canvas.stroke(*stroke[1:])
        canvas.solid(mesh.join(cart, pole))

    def _speed(self, state: Array) -> float:
        return abs(state[1])
