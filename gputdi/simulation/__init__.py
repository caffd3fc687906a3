"""Makes the data streams that the instrument would record."""
