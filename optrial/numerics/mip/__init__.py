"""Mixed-integer programs, written once and handed to SCIP, HiGHS or MOSEK."""
