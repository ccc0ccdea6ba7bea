"""The engines that solve a design problem. `table.py` says what each supports, and picks one."""
