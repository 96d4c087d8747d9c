"""Matching decoders, the gamma update, and their scores."""
