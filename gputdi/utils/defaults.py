"""Defaults that both the code and the commands' help need. Nothing heavy may be imported here."""

# Input samples. A processor wants its caches, and a GPU enough blocks for all its multiprocessors.
CHUNK_SIZES = {"cuda": 1 << 21, "cpu": 1 << 17, "numpy": 1 << 16}
# More threads than this would only wait for the GIL and the bus.
MOST_THREADS_ON_A_GPU = 4
# In seconds: each span of the tilt fit lasts from about three hours to half a day.
TILT_SPAN_LIMITS = (10_000.0, 43_200.0)
# In seconds: the time between the samples of an L1 file, which is Mojito's.
L1_STEP = 2.5
# In Hz: where a noise fit begins.
NOISE_FIT_FROM = 3e-4
# In seconds of data: how long a stream waits for a packet that is missing.
PACKET_WAIT = 600.0
# In seconds of new data: how often a growing file is searched for coming mergers.
ALERT_EVERY = 3600.0
