"""Rates that change from shot to shot: finding bursts and drift, and taking drift out of the moments."""
