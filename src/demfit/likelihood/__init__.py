"""The likelihood of the shots: an estimator that maximizes it, and the bound that its curvature sets."""
