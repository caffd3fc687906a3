"""The search for inspirals whose merger is still to come.

All of it works in time, on data that a causal filter has whitened, so the newest samples count in
full. A wave is a sum of harmonics, each of which is a chirp times a free tensor of amplitudes.
Masses are total ones in seconds, and a wait is the time until the merger at the constellation.
"""
