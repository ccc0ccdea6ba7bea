"""What a run produces for the user: its result, its folder and its page in the Prefect UI."""
