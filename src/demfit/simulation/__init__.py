"""The circuit builder, noise passes, and samplers."""
