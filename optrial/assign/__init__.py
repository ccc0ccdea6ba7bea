"""D-optimal partitioning: whom to treat."""
