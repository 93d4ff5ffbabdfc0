"""The flexagg command."""
