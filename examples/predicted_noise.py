"""Sweeps the order of the interpolation, and draws the predicted noise over the simulated."""

import matplotlib.pyplot as plt
import numpy as np

import gputdi
from gputdi import inference, model

DURATION = 43_200.0
ORDERS = 7, 11, 15, 21, 31

lisa = model.realistic(model.mission("lisa"), duration=DURATION)
data = gputdi.simulate(DURATION, instrument=lisa, total=True)

figure, panel = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
for order in ORDERS:
    x2 = gputdi.process(data, "X2", order=order, ttl=lisa.ttl)["X2"]
    f, measured = inference.spectrum(x2 / data.laser_frequency, data.fs, segment=2000)
    predicted = inference.predict_noise(
        "X2", f, lisa, order=order, time=DURATION / 2, duration=DURATION, ttl=True
    ).total
    # Averages over X2's period of 60 mHz hide its nulls, which would fill the figure.
    rows = f.size // 120
    f, measured, predicted = (
        each[: rows * 120].reshape(rows, -1).mean(axis=1) for each in (f, measured, predicted)
    )
    (line,) = panel.semilogy(f, np.sqrt(measured), "o", markersize=4, label=f"order {order}")
    panel.semilogy(f, np.sqrt(predicted), color=line.get_color(), linewidth=1)
    worst = np.abs(np.sqrt(measured / predicted) - 1).max()
    print(f"order {order:2}: the prediction is off by at most {100 * worst:.1f} percent")

panel.set(xlabel="Frequency [Hz]", ylabel="ASD of X2, fractional frequency [Hz$^{-1/2}$]")
panel.legend(title="Dots: simulated\nLines: predicted", alignment="left")
figure.savefig("predicted_noise.png", dpi=130)
