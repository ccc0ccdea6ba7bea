"""The mathematics, on arrays: from a design to its covariance, a bound, and an interval."""
