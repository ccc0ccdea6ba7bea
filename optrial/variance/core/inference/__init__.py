"""From outcomes to estimates, confidence intervals and tests."""
