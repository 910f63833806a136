"""The estimators that need no particles: least squares and mle."""
