"""Checks and times the global fit."""
