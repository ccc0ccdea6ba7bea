"""Bounds that need no dense matrix: for blocks, for tables of draws, and for networks."""
