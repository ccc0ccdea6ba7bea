"""Recomputing claims, without any solver."""
