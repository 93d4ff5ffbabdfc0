"""Readers for the files that users bring. No file can make them import a module, run code or open another file."""
