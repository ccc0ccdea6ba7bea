"""The ledger: a study's permanent record of who got which arm, when, and how it was randomized."""
