"""Replaying a proof. Start with `tree.py`. It shares only the problem with the search."""
