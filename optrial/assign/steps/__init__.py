"""The steps that `api.py` and the stages both call."""
