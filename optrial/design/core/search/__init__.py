"""Heuristics that find good designs."""
