"""The compiled engine for a list of candidates: exchange, branch and bound, and MILP."""
