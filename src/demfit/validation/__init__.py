"""Comparing an estimate with the truth."""
