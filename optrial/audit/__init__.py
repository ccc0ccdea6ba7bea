"""Reading, comparing and verifying stored runs."""
