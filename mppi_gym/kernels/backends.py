"""Chooses a back end by name."""

from mppi_gym.errors import BackendError, SettingError
from mppi_gym.kernels.arrays import ArrayBackend
from mppi_gym.kernels.language import Backend

BACKENDS = ("auto", "cuda", "cpu", "numpy")


def choose(name: str, *, threads: int | None = None, compiled: bool = True) -> Backend:
    """`compiled` is false for a model that only runs on whole arrays."""
    if name == "cuda":
        raise BackendError("The CUDA back end is not available.")
    if name == "numpy" or (name == "auto" and not compiled):
        return ArrayBackend()
    if not compiled:
        raise SettingError(
            "A batched model cannot be compiled for backend='cpu'. Use 'numpy', or 'cuda' if its "
            "functions take CuPy arrays."
        )
    from mppi_gym.kernels.cpu import CpuBackend  # llvmlite is slow to import

    return CpuBackend(threads)
