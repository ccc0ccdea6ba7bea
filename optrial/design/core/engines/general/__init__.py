"""The NumPy engine for Bayesian and multiresponse designs."""
