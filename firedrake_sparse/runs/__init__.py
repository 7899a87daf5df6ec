"""Runs and sweeps: the loop with its output directory, checkpoints and signals."""
