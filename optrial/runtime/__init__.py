"""Running a step: its clock, Ctrl-C, memory, and other processes."""
