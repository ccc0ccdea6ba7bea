"""Lower bounds on every design's criterion, from the general equivalence theorem."""
