"""`python -m mppi_gym` is `mppi-gym`."""

from mppi_gym.cli import main

main()
