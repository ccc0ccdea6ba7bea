"""Databases and object stores: reading tables from them, and writing results to them."""
