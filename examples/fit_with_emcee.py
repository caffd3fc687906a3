"""Give the likelihood to another sampler:  python examples/fit_with_emcee.py  (needs emcee)"""

import emcee
import numpy as np

import gputdi
from gputdi.inference import Likelihood
from gputdi.model import Monochromatic, Sky

source = Monochromatic(
    amplitude=5e-21, frequency=3e-3, phase=2.0, inclination=0.6, sky=Sky(4.6, -0.1)
)
tdi = gputdi.process(gputdi.simulate(fs=0.25, source=source, seed=2), ["A2", "E2"])

# The noises of A and E are independent for equal arms, so their log-likelihoods add.
a, e = (Likelihood(tdi, name, source) for name in tdi)
peak = a.best_fit()
spread = np.array(list(a.fisher(peak).sigma.values()))
start = peak + spread * np.random.default_rng(0).standard_normal((32, 3))

sampler = emcee.EnsembleSampler(32, 3, lambda points: a(points) + e(points), vectorize=True)
sampler.random_state = np.random.RandomState(0).get_state()
sampler.run_mcmc(start, 600)

samples = sampler.get_chain(discard=200, flat=True)
truths = np.log(source.amplitude), source.frequency, source.phase
for name, column, truth in zip(("ln H", "f", "phase"), samples.T, truths, strict=True):
    pull = (column.mean() - truth) / column.std()
    print(f"{name:<6}{column.mean():>14.8g} +- {column.std():<9.2g} off by {pull:+.1f} sigma")
