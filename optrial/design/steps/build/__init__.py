"""First step: from the spec and its tables to a design problem."""
