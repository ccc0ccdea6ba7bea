"""The stages of `variance`. They import the library late, so that cache hits stay quick."""
