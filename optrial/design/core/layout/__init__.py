"""Designs that are tables of points, perhaps in blocks: their value and their bounds."""
