"""Replaying a proof of optimality: an independent check of each node of a branch and bound.

Start with `tree.py`. The replay shares only the problem with the search, and none of its code.
"""
