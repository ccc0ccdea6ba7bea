"""The paper's methods that call a mixed-integer solver."""
