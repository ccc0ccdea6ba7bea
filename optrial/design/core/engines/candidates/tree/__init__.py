"""Branch and bound, and the relaxation behind it."""
