"""Networks, and the exposure that each unit receives under an assignment."""
