"""Bounds as dense matrices: the classical ones, the optimized one, and the admissibility test."""
