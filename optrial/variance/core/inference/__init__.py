"""From outcomes to an estimate and an interval."""
