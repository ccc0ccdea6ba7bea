"""Exact designs by mixed-integer programming: a linear and a second-order cone formulation."""
