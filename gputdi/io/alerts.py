"""The folder of `gputdi alert`: for each candidate a JSON file, and its sky as HEALPix FITS."""

import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.results.estimate import Estimate
from gputdi.io.couplings import read_json
from gputdi.io.outputs import whole_or_not_at_all
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.model.orbits.span import within_span
from gputdi.model.sky import rotation, wave_axes
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import to_host
from gputdi.version import __version__

_FORMAT = "gputdi alert"
_NAME = re.compile(r"merger-(\d+)")
# The false-alarm rate is that of a search each hour, as if all were independent.
_SEARCHES_A_YEAR = 8766
# Two alerts are of one merger if their times differ by under so many widths of their intervals.
_SAME_MERGER = 2.0
# In seconds. The search sees no merger that comes sooner.
_TOO_SOON = 600.0
ACTIVE = "active"


def described_alert(alert: Estimate, mission: str | None) -> dict[str, Any]:
    """What the JSON file says of an early warning."""
    assert alert.orbits is not None
    assert alert.epoch is not None
    samples = dict(
        zip(alert.mean, to_host(alert.samples).reshape(-1, len(alert.mean)).T, strict=True)
    )
    frame = alert.source.sky.frame
    travel = wave_axes(samples["longitude"], samples["latitude"])[0] @ rotation(
        frame, alert.orbits.frame
    )
    place = alert.orbits.positions(within_span(alert.orbits, alert.epoch)).mean(axis=0)
    quantities = {
        "merger_time": samples["merger_time"],
        "arrival_time": samples["merger_time"] + travel @ place / SPEED_OF_LIGHT,
        "mass1": samples["mass1"],
        "mass2": samples["mass2"],
        "total_mass": samples["mass1"] + samples["mass2"],
        **alert.derived(),
    }
    return {
        "mission": mission,
        "data_until": alert.epoch,
        "snr": alert.snr,
        "false_alarm_rate_per_year": _SEARCHES_A_YEAR * (alert.false_alarm or 0.0),
        **{name: _summary(values) for name, values in quantities.items()},
        "sky_area_deg2": {"50": alert.sky_area(0.5), "90": alert.sky_area(0.9)},
    }


def _summary(values: np.ndarray) -> dict[str, float]:
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
    return {"median": median, "sigma": float(values.std()), "low": low, "high": high}


class AlertFolder:
    """`candidates` has the content of each JSON file, by the candidate's name."""

    def __init__(self, path: FilePath) -> None:
        self._path = Path(path)
        if not (self._path.is_dir() or (self._path.parent.is_dir() and not self._path.exists())):
            raise InputError(f"{path} cannot be a folder for the alerts; give another name")
        names = sorted(
            each.stem for each in self._path.glob("*.json") if _NAME.fullmatch(each.stem)
        )
        self.candidates = {name: read_json(self._path / f"{name}.json") for name in names}
        for name, content in self.candidates.items():
            if not isinstance(content, dict) or content.get("format") != _FORMAT:
                raise InputError(f"{self._path / name}.json is no alert of gputdi; move it away")

    def clear(self) -> None:
        """Remove the candidates' files."""
        for name in self.candidates:
            for suffix in ("json", "fits"):
                (self._path / f"{name}.{suffix}").unlink(missing_ok=True)
        self.candidates = {}

    def update(self, alerts: Sequence[Estimate], mission: str | None, end: float) -> list[str]:
        """Write the alerts of a search of data up to a time. Returns the names that changed."""
        self._path.mkdir(exist_ok=True)
        described = [described_alert(alert, mission) for alert in alerts]
        names = self._names_of(described)
        for name, alert, content in zip(names, alerts, described, strict=True):
            assert alert.sky_map is not None
            # The map comes first, so that no alert names one that is missing.
            write_sky_map(self._path / f"{name}.fits", alert.sky_map, name)
            self._write(name, content | {"status": ACTIVE, "sky_map": f"{name}.fits"})
        for name, content in list(self.candidates.items()):
            if name not in names and content["status"] == ACTIVE:
                status = "past" if content["arrival_time"]["low"] < end + _TOO_SOON else "not seen"
                self._write(name, content | {"status": status})
                names.append(name)
        return names

    def _names_of(self, described: Sequence[Mapping[str, Any]]) -> list[str]:
        """Each takes the name of the nearest candidate in time that fits it, or else a new one."""
        pairs = sorted(
            (_distance(new["arrival_time"], old["arrival_time"]), number, name)
            for number, new in enumerate(described)
            for name, old in self.candidates.items()
        )
        names = dict[int, str]()
        for distance, number, name in pairs:
            if distance < _SAME_MERGER and number not in names and name not in names.values():
                names[number] = name
        taken = (int(name.partition("-")[2]) for name in self.candidates)
        fresh = count(max(taken, default=0) + 1)
        return [names.get(k) or f"merger-{next(fresh):03}" for k in range(len(described))]

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        revision = self.candidates.get(name, {}).get("revision", 0) + 1
        head = {"format": _FORMAT, "format_version": 1, "gputdi_version": __version__, "name": name}
        self.candidates[name] = {**head, **content, "revision": revision}
        with whole_or_not_at_all(self._path / f"{name}.json", overwrite=True) as file:
            file.write(json.dumps(self.candidates[name], indent=2).encode())


def _distance(first: Mapping[str, float], second: Mapping[str, float]) -> float:
    width = math.hypot(first["high"] - first["low"], second["high"] - second["low"])
    return abs(first["median"] - second["median"]) / width


def write_sky_map(path: FilePath, probabilities: np.ndarray, name: str) -> None:
    """Write a map in nested order and ICRS, as the column PROB of a HEALPix table."""
    from astropy.table import Table
    from astropy_healpix import npix_to_nside

    header = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED",
        "COORDSYS": "C",
        "NSIDE": int(npix_to_nside(probabilities.size)),
        "INDXSCHM": "IMPLICIT",
        "OBJECT": name,
    }
    with whole_or_not_at_all(path, overwrite=True) as file:
        Table({"PROB": probabilities}, meta=header).write(content := io.BytesIO(), format="fits")
        file.write(content.getvalue())
