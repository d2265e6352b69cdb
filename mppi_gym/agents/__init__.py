"""Controllers. They know a Model and observations, never PyBullet."""
