"""From shots to probabilities: moments, the formula, pooling and error bars."""
