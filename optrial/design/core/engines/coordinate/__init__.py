"""The compiled engine for regions and blocks: coordinate exchange, with a certified bound."""
