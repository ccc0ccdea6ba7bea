"""From settings and tables to the problems that the solvers take."""
