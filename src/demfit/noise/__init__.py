"""Noise models: their parameters and file, the map from parameters to signatures, and leakage chains."""
