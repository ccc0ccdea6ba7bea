"""The methods for two arms that call a mixed-integer solver."""
