"""Designs whose runs have a stack of regressors: for several responses, or under a prior."""
