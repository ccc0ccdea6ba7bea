"""Expressions and model formulas: the allow-list, and their values on a table."""
