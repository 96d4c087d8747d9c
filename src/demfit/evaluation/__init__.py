"""Scores of decoders, and the error per round."""
