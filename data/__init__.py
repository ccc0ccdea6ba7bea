"""Inputs of the example specs."""
