"""Error models: signatures, error tables, detector geometry, splitting into edges, and their text."""
