"""Decoders on held-out shots."""
