"""The stages of `assign`. They import the library late, so that cache hits stay quick."""
