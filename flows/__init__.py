"""The order of the stages, and the flows that run them."""
