"""The stages: each reads artifacts, calls the library and writes an artifact."""
