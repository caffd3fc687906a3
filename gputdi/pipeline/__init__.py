"""The stages from streams to product, and the surveys that they need.

A stage does one thing to one block of samples, and declares how far it reaches. A survey reads the
whole record first, in flat memory, and gives a small value.
"""
