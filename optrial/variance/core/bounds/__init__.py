"""Upper bounds on the variance. `bound.py` has the interface that both kinds implement."""
