"""Parsing expressions and model formulas safely, and evaluating them on a table."""
