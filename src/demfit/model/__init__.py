"""Signatures, detector geometry, error tables, and conversion to and from stim."""
