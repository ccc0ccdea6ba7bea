"""Treatment assignment by D-optimal partitioning: which units get which arm."""
