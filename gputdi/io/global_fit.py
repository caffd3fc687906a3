"""The file of a global fit. Its mergers and its binaries are groups in their own files' layouts."""

import json
from collections.abc import Iterable
from dataclasses import fields

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.inference.noise.changing import ChangingNoise
from gputdi.inference.noise.fit_report import NoiseFit
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.results.global_fit import GlobalFit
from gputdi.io.catalogue import catalogue_fields, store_catalogue
from gputdi.io.estimate import estimate_in, store_estimate
from gputdi.io.hdf5 import GLOBAL_FIT_FORMAT, member, opened, own_format, written_whole
from gputdi.io.metadata import store_orbits, stored_orbits
from gputdi.model.instrument import Instrument
from gputdi.model.noise import Noise, described
from gputdi.records.quality import Event
from gputdi.utils.aliases import FilePath

_NOISE_TABLES = [each.name for each in fields(ChangingNoise)]
# What the noise model needs of an instrument, beside its orbits and its levels.
_OF_AN_INSTRUMENT = (
    "sci_beat_notes",
    "ref_beat_notes",
    "modulation_frequencies",
    "laser_frequency",
    "name",
    "foreground",
)


def write_global_fit(sky: GlobalFit, path: FilePath, overwrite: bool) -> None:
    """What `GlobalFit.write` does."""
    with written_whole(path, overwrite, GLOBAL_FIT_FORMAT) as file:
        findings = {name: getattr(sky, name) for name in ("channels", "set_aside", "warnings")}
        file["findings"] = json.dumps(findings)
        file["glitches"] = sky.glitches
        _store_fits(file.create_group("mergers"), enumerate(sky.mergers))
        _store_fits(file.create_group("refused"), enumerate(sky.refused))
        _store_fits(file.create_group("binary_posteriors"), sky.binary_posteriors.items())
        store_catalogue(file.create_group("binaries"), sky.binaries)
        file.create_group("psd").update(vars(sky._changing_noise))
        if sky.noise:
            _store_levels(file.create_group("noise"), sky.noise)


def stored_global_fit(path: FilePath) -> GlobalFit:
    """What `gputdi.inference.read_global_fit` does."""
    with opened(path) as file:
        if own_format(file) != GLOBAL_FIT_FORMAT:
            raise InputError("it holds no global fit. `gputdi fit` writes one")
        findings = json.loads(member(file, "findings")[()])
        tables = (member(file, f"psd/{name}")[()] for name in _NOISE_TABLES)
        return GlobalFit(
            mergers=list(_fits_in(member(file, "mergers")).values()),
            refused=list(_fits_in(member(file, "refused")).values()),
            binary_posteriors=_fits_in(member(file, "binary_posteriors")),
            binaries=Catalogue(**catalogue_fields(member(file, "binaries"))),
            set_aside=tuple(Event(*each) for each in findings["set_aside"]),
            noise=_levels_in(file["noise"]) if "noise" in file else None,
            channels=tuple(findings["channels"]),
            _changing_noise=ChangingNoise(*tables),
            warnings=tuple(findings["warnings"]),
        )


def _store_fits(group: h5py.Group, numbered: Iterable[tuple[int, Estimate]]) -> None:
    for number, fit in numbered:
        store_estimate(group.create_group(str(number)), fit)


def _fits_in(group: h5py.Group) -> dict[int, Estimate]:
    return {number: estimate_in(group[str(number)]) for number in sorted(map(int, group))}


def _store_levels(group: h5py.Group, fit: NoiseFit) -> None:
    instrument = {name: getattr(fit.instrument, name) for name in _OF_AN_INSTRUMENT}
    summary = vars(fit) | {"instrument": instrument | {"noise": described(fit.noise)}}
    group["correlation"] = summary.pop("correlation")
    group["summary"] = json.dumps(summary, default=dict)
    store_orbits(group, fit.instrument.orbits)


def _levels_in(group: h5py.Group) -> NoiseFit:
    summary = json.loads(member(group, "summary")[()])
    stated = summary["instrument"]
    stated.update(orbits=stored_orbits(group), noise=Noise(**stated["noise"]))
    return NoiseFit(
        instrument=Instrument(**stated),
        mean=summary["mean"],
        sigma=summary["sigma"],
        correlation=np.asarray(member(group, "correlation")),
        undetermined=tuple(map(tuple, summary["undetermined"])),
        band=tuple(summary["band"]),
        misfit=summary["misfit"],
        warnings=tuple(summary["warnings"]),
    )
