"""All 45 second-generation combinations of up to 16 links, each against its own floor.

python examples/all_second_generation.py  writes second_generation.png.
"""

import numpy as np

import gputdi
from gputdi.inference import spectrum
from gputdi.model import noise_spectra
from gputdi.plots import spectra_plot

combinations = [found for links in (12, 14, 16) for found in gputdi.search(links, generation=2)]
data = gputdi.simulate(duration=86_400, fs=1.0, seed=1)
tdi = gputdi.process(data, combinations)

for value in combinations:
    f, power = spectrum(tdi[value] / data.laser_frequency, data.fs)
    band = (f > 1e-3) & (f < 0.1)
    ratio = np.sqrt(np.median(power[band] / noise_spectra(value, f[band]).total()))
    print(f"{value!s:<34} generation {value.generation:<4g} data over theory {ratio:.3f}")

spectra_plot(tdi).savefig("second_generation.png", dpi=80)
