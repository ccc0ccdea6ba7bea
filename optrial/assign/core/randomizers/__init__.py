"""The ways of assigning at random. `catalogue.py` lists them and chooses one."""
