"""The HTML report and the plain-text summary."""
