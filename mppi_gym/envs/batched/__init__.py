"""Many episodes at once on a task's compiled model."""
