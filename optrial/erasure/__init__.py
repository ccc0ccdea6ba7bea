"""`optrial forget`: erasing people from a study's ledger, store and results."""
