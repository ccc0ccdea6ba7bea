"""Variance bounds for linear estimators: how sure the estimate is."""
