"""The global fit. `loop` orders the steps, and `sky_model` holds what is known so far."""
