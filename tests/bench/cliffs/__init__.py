"""Queries that invite a bad plan, one-shot and as views."""
