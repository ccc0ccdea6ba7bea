"""What spans the parts: the whole spec, the summary and the report's page."""
