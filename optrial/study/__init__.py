"""What covers design, assignment and variance together: the spec, the summary and the report."""
