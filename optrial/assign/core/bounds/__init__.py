"""Relaxations that bound the value."""
