"""An estimator's covariance, and the probabilities of exposures."""
