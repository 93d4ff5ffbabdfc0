"""Exports, charts and the HTML report."""
