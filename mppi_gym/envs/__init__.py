"""Gymnasium environments on PyBullet."""
