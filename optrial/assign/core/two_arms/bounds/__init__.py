"""Relaxations that give upper bounds on the D-criterion for two arms."""
