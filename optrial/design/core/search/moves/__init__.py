"""The search that moves runs along lines, for designs that are not counts on a list."""
