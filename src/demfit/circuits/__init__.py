"""Circuits: typed operations, qubits, locations with their faults, templates, classes and the builder."""
