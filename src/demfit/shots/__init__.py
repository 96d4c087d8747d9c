"""Bit-packed shots: readers, writers and chunked streams."""
