"""The order of the stages, the Prefect flows and the command line."""
