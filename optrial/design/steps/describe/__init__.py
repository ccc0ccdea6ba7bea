"""Third step: the run sheet, the power, and the design's other properties."""
