"""Who got which arm, when, in which run, and from which randomization."""
