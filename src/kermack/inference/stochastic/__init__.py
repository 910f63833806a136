"""The estimators that run particle filters: if2 and pmcmc."""
