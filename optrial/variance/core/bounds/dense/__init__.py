"""Finding a valid bound, and testing its admissibility."""
