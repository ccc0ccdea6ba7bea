"""The spec: its models, its YAML, and the formulas and expressions inside it."""
