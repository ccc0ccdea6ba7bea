"""The methods that need exactly two arms: searches, relaxations and proofs."""
