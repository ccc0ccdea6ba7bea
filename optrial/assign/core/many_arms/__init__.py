"""The search, the bound and the proof for any number of arms in given ratios."""
