"""Checks the input once, turns combinations into a plan, and runs it on a back end."""
