"""Fits, tests and predictions from measured runs. They need no solver."""
