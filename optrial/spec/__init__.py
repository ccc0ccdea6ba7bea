"""What the parts' specs share: sections, YAML and validation."""
