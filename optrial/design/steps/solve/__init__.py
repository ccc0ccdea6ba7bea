"""Second step: find a design, and verify it apart from the search."""
