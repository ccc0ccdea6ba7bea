"""Regions that are not listed: their points, their means, and maxima over them."""
