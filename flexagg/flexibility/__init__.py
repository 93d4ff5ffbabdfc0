"""Aggregate, certify, offer, coordinate and disaggregate."""
