"""Exact optimal designs: which runs to make."""
