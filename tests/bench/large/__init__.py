"""Whole-graph work on generated graphs of millions of elements, beside Ladybug."""
