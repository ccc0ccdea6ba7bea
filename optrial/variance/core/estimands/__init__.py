"""What is estimated, and the weights on the outcomes that estimate it."""
