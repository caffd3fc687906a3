"""Measurements, results and their tables, each checked once when it is made."""
