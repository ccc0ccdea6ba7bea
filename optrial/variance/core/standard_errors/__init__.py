"""The variance estimators, and in `choice.py` the rule that picks one."""
