"""Statistical models: their families, and each run's row of the model matrix."""
