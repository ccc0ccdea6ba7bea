"""What the parts' reports and Python results share."""
