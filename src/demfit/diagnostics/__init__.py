"""Classes, covariances, goodness of fit, and findings."""
