"""Proof by enumeration."""
