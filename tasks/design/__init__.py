"""The stages of `design`. They import the library late, so that cache hits stay quick."""
