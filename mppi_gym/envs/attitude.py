"""Z-X-Y Euler angles, R = Rz(yaw) Rx(roll) Ry(pitch), and PyBullet's quaternions (x, y, z, w)."""

import math
from collections.abc import Sequence

Matrix = Sequence[Sequence[float]]


def quaternion(roll: float, pitch: float, yaw: float) -> tuple[float, float, float, float]:
    sx, sy, sz = math.sin(roll / 2), math.sin(pitch / 2), math.sin(yaw / 2)
    cx, cy, cz = math.cos(roll / 2), math.cos(pitch / 2), math.cos(yaw / 2)
    return (
        cz * sx * cy - sz * cx * sy,
        cz * cx * sy + sz * sx * cy,
        sz * cx * cy + cz * sx * sy,
        cz * cx * cy - sz * sx * sy,
    )


def matrix(quaternion: Sequence[float]) -> Matrix:
    x, y, z, w = quaternion
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    )


def angles(quaternion: Sequence[float], near: Sequence[float]) -> list[float]:
    """Roll, pitch and yaw between -π and π. Of an attitude's two sets, the one closer to `near`."""
    x, y, z, w = quaternion
    # This form stays exact at 90° of roll, where only yaw ± pitch has a meaning.
    half_sum, half_difference = math.atan2(z + y, w + x), math.atan2(z - y, w - x)
    roll = 2 * math.atan2(math.hypot(z + y, w + x), math.hypot(z - y, w - x)) - math.pi / 2
    pitch, yaw = half_sum - half_difference, half_sum + half_difference
    agreement = math.cos(pitch - near[1]) + math.cos(yaw - near[2])
    if agreement + math.cos(roll) * math.cos(near[0]) < 0:
        roll, pitch, yaw = math.pi - roll, pitch + math.pi, yaw + math.pi
    return [math.remainder(angle, math.tau) for angle in (roll, pitch, yaw)]


def to_world(rotation: Matrix, vector: Sequence[float]) -> list[float]:
    x, y, z = vector
    return [a * x + b * y + c * z for a, b, c in rotation]


def to_body(rotation: Matrix, vector: Sequence[float]) -> list[float]:
    return to_world(tuple(zip(*rotation, strict=True)), vector)
