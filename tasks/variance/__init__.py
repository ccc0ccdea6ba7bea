"""The stages of `variance`. They import the library only when they run, so cache hits stay quick."""
