"""Likelihood, fitting, forecasts and scores."""
