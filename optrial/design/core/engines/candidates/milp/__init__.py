"""The papers' mixed-integer formulations."""
