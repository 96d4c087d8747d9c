"""Training a decoder on the logical outcomes of experiments."""
