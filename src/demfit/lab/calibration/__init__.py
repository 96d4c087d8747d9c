"""Calibrating a device: one noise model, with leakage, fitted to the moments of its experiments."""
