"""Sampling shots from a circuit under a noise model."""
