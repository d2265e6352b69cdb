"""Solid shapes, built from convex parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mppi_gym._checks import Array

Colour = tuple[int, int, int]


@dataclass(frozen=True)
class Mesh:
    """Parts are painted layer by layer, and within a layer from far to near."""

    vertices: Array  # (vertices, 3)
    faces: list[list[int]]
    normals: Array  # (faces, 3), outward
    corners: Array  # (faces, 3), a point of each face
    centres: Array  # (faces, 3), the centre of each face's part
    colours: Array  # (faces, 3)
    layers: NDArray[np.int_]  # (faces,)

    def moved(self, offset: ArrayLike, rotation: Array | None = None, scale: float = 1.0) -> "Mesh":
        turn = np.eye(3) if rotation is None else rotation.T
        shift = np.asarray(offset, dtype=np.float64)
        return Mesh(
            self.vertices @ (scale * turn) + shift,
            self.faces,
            self.normals @ turn,
            self.corners @ (scale * turn) + shift,
            self.centres @ (scale * turn) + shift,
            self.colours,
            self.layers,
        )


def join(*meshes: Mesh) -> Mesh:
    faces: list[list[int]] = []
    first = 0
    for mesh in meshes:
        faces += [[first + index for index in face] for face in mesh.faces]
        first += len(mesh.vertices)
    names = ("vertices", "normals", "corners", "centres", "colours", "layers")
    arrays = {name: np.concatenate([getattr(mesh, name) for mesh in meshes]) for name in names}
    return Mesh(faces=faces, **arrays)


def loft(rings: ArrayLike, colour: Colour, layer: int = 0, cap: Colour | None = None) -> Mesh:
    """The convex solid through rings of points `(rings, points, 3)`, closed at both ends."""
    points = np.asarray(rings, dtype=np.float64)
    count, n, _ = points.shape
    vertices = points.reshape(-1, 3)
    faces = [
        [ring + i, ring + (i + 1) % n, ring + n + (i + 1) % n, ring + n + i]
        for ring in range(0, (count - 1) * n, n)
        for i in range(n)
    ]
    colours = [colour] * len(faces) + [cap or colour] * 2
    faces += [list(range(n)), list(range((count - 1) * n, count * n))]

    spread = vertices[[[face[len(face) * i // 4] for i in range(4)] for face in faces]]
    normals = np.cross(spread[:, 2] - spread[:, 0], spread[:, 3] - spread[:, 1])
    corners, centre = spread.mean(axis=1), vertices.mean(axis=0)
    outward = np.sign(((corners - centre) * normals).sum(axis=1, keepdims=True))
    normals *= outward / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30)
    centres, layers = np.tile(centre, (len(faces), 1)), np.full(len(faces), layer)
    return Mesh(vertices, faces, normals, corners, centres, np.array(colours, float), layers)


def rectangle(x: Sequence[float], half_width: float, z: float) -> list[list[float]]:
    return [[x[i], side * half_width, z] for i, side in [(0, -1), (1, -1), (1, 1), (0, 1)]]


def box(
    x: Sequence[float], half_width: float, z: Sequence[float], colour: Colour, layer: int = 0
) -> Mesh:
    return loft([rectangle(x, half_width, height) for height in z], colour, layer)


def circle(points: int) -> Array:
    """The unit circle in the ground plane, `(points, 3)`."""
    angles = np.arange(points) * (2 * np.pi / points)
    return np.stack([np.cos(angles), np.sin(angles), np.zeros(points)], axis=-1)


def rod(
    start: ArrayLike,
    end: ArrayLike,
    radius: float,
    colour: Colour,
    layer: int = 0,
    sides: int = 12,
) -> Mesh:
    ends = np.array([start, end], dtype=np.float64)
    across = np.linalg.svd((ends[1] - ends[0])[None])[2][1:]
    return loft(ends[:, None] + radius * circle(sides)[:, :2] @ across, colour, layer)


def ball(radii: ArrayLike, colour: Colour, layer: int = 0) -> Mesh:
    latitudes = np.linspace(-1.35, 1.35, 7)
    rings = [np.cos(angle) * circle(14) + [0, 0, np.sin(angle)] for angle in latitudes]
    return loft(np.array(rings) * np.asarray(radii), colour, layer)


def about(axis: int, angle: float) -> Array:
    """The right-handed rotation about x, y or z."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    rotation = np.eye(3)
    rotation[i, i] = rotation[j, j] = np.cos(angle)
    rotation[j, i], rotation[i, j] = np.sin(angle), -np.sin(angle)
    return rotation
