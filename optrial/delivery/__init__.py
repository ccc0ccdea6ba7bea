"""What a run hands over: its result, its folder and its page in the Prefect UI."""
