"""The paper's experiments: sweeps, figures, and the numbers behind each claim."""
