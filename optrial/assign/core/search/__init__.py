"""Heuristics that find good assignments, and draws."""
