"""Sweep specs, sinter tasks and executors."""
