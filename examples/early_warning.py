"""From packets to alerts: the errors in time and sky as a merger nears. It takes some minutes."""

import matplotlib.pyplot as plt
import numpy as np

import gputdi
from gputdi import inference, model

DAY = 86400.0
MERGER = 10 * DAY
HOURS_BEFORE = 120, 48, 20, 8, 3, 1

source = model.BlackHoleBinary(
    mass1=9e5, mass2=4e5, spin1=0.5, spin2=0.2, distance=6.0, merger_time=MERGER,
    sky=model.Sky(1.4, 0.35), inclination=0.9,
)  # fmt: skip
lisa = model.realistic(model.mission("lisa"), duration=MERGER, fs=1.0)
record = gputdi.simulate(MERGER, 1.0, instrument=lisa, source=source, total=True)

stream, parts, rows, now = gputdi.L1Stream(step=10.0), [], [], 0.0
for hours in HOURS_BEFORE:
    while now < MERGER - 3600 * hours:
        parts.append(stream.push(record.crop(now, now + 3600)))
        now += 3600
    for alert in inference.early_warning(gputdi.concatenate(parts)):
        low, high = alert.interval(0.9)["merger_time"]
        off = (alert.mean["merger_time"] - MERGER) / alert.sigma["merger_time"]
        rows.append((hours, (high - low) / 60, alert.sky_area(0.9)))
        print(
            f"{hours:3} h before: SNR {alert.snr:4.0f}, within {rows[-1][1]:4.0f} min and "
            f"{rows[-1][2]:5.0f} square degrees; the time is off by {off:.1f} sigma"
        )

hours, *errors = np.transpose(rows)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
labels = "90% interval of the merger time [min]", "90% area of the sky [deg²]"
for panel, values, label in zip(panels, errors, labels, strict=True):
    panel.loglog(hours, values, "o-")
    panel.set(xlabel="hours before the merger", ylabel=label)
    panel.invert_xaxis()
    panel.grid(alpha=0.3, which="both")
figure.savefig("early_warning.png", dpi=130)
