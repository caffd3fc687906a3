"""The noise that a fit assumes: the user's, the file's own estimate, or the instrument's."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from gputdi.errors import Fix, InputError
from gputdi.inference.noise.changing import ChangingNoise
from gputdi.inference.noise.check import NoiseRule
from gputdi.inference.noise.covariance import Covariance, channel_powers
from gputdi.inference.noise.fit import own_instrument
from gputdi.inference.residual import Residual, is_injection
from gputdi.model.instrument import Instrument
from gputdi.model.missions import ARM_LENGTHS, mission
from gputdi.model.noise import Noise
from gputdi.model.noise.stated import stated_covariance
from gputdi.model.noise.treatment import treated_covariance, treatment_of
from gputdi.model.orbits import Orbits
from gputdi.model.orbits.span import within_span
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.result import TDI

Spectrum: TypeAlias = Callable[[np.ndarray], Any]
NoiseChoice: TypeAlias = Spectrum | Mapping[Any, Spectrum] | Sequence[Spectrum] | str | None


class AssumedNoise(Covariance):
    """The covariance of a residual's channels. `estimate` documents the arguments.

    Attributes
    ----------
    instrument : Instrument
        The one that was given, or else the result's own.
    rule : NoiseRule
        When a view of the data scales this noise to the level that it measures.
    """

    def __init__(
        self,
        residual: Residual,
        instrument: Instrument | None,
        psd: NoiseChoice = None,
        residual_clock: float = 0.0,
    ) -> None:
        self._tdi = residual.tdi
        self._keys = residual.keys
        self._combinations = list(residual.combinations.values())
        self._residual_clock = residual_clock
        self._users_spectrum = _one_function(psd, residual.keys)
        self._may_use_the_files = instrument is None

        needs_levels = self._users_spectrum is None
        self.instrument = instrument or _stated_instrument(self._tdi, needs_levels)
        residual.check_covered(self.orbits)

        metadata = metadata_of(self._tdi)
        # A file may state its noise as levels (`noise`), or as measured spectra
        # (`noise_estimates`).
        is_stated = metadata.noise or metadata.noise_estimates or instrument or psd
        # In these cases the noise is assumed on purpose, so quieter data do not lower it. An
        # injection is a simulated signal alone, which is fitted under its mission's noise.
        is_chosen = instrument or residual_clock or is_injection(self._tdi)
        self.rule = NoiseRule(
            must_measure=isinstance(psd, str),  # "measured" is the only string that is allowed
            is_unknown=not is_stated,
            is_users=self._users_spectrum is not None,
            may_be_lowered=not is_chosen,
        )

    def widened(self, factor: float) -> "AssumedNoise":
        """The noise that a view takes as so many times louder, after its check against the data."""
        widened = copy.copy(self)
        widened.rule = self.rule._replace(widening=factor)
        return widened

    @property
    def orbits(self) -> Orbits:
        return self.instrument.orbits

    def __call__(self, f: np.ndarray, time: float) -> np.ndarray:
        time = float(within_span(self.orbits, time))
        if self._users_spectrum is None:
            return self._modelled(self.instrument, f, time)
        if isinstance(self._users_spectrum, ChangingNoise):
            return self._users_spectrum.at(time)(f)
        given = np.asarray(self._users_spectrum(f))
        count = len(self._keys)
        if given.shape == (f.size, count, count):
            return given
        return self._with_the_models_coherence(_by_channel(given, f.size, count), f, time)

    def _with_the_models_coherence(
        self, powers: np.ndarray, f: np.ndarray, time: float
    ) -> np.ndarray:
        """Matrices with the user's powers (f, channels), and the model's correlations."""
        instrument = self.instrument
        has_noise = self._modelled(instrument, f[:1], time).any()
        if not has_noise:
            # Zeros have no correlations, so those of the default noise stand in.
            instrument = replace(instrument, noise=Noise())
        model = self._modelled(instrument, f, time)
        # A negative power becomes zero, which the whitening then refuses with a clear message.
        scales = np.sqrt(np.abs(powers) / channel_powers(model)) * (powers > 0)
        return np.asarray(model * scales[:, :, None] * scales[:, None])

    def _modelled(self, instrument: Instrument, f: np.ndarray, time: float) -> np.ndarray:
        """The file's own estimate if it may be used, and else the instrument's noise."""
        if self._may_use_the_files:
            stated = stated_covariance(self._tdi, self._combinations, f)
            if stated is not None:
                return stated
        # A treatment is what processing did to a channel's noise, such as its delays and closure.
        treatments = [treatment_of(self._tdi, key, instrument, time) for key in self._keys]
        clock_subtracted = settings_of(self._tdi).clock
        matrices = treated_covariance(
            self._combinations, f, instrument, treatments, clock_subtracted, self._residual_clock
        )
        return np.asarray(matrices)


def _stated_instrument(tdi: TDI, needs_levels: bool) -> Instrument:
    """The instrument that a result states. For an injection it has its mission's noise.

    With `needs_levels`, noise levels that the result does not state are fitted to it.
    """
    if metadata_of(tdi).orbits is None:
        raise InputError(
            "these data do not say where the spacecraft were, which the response needs",
            Fix("give the orbits, as {}Instrument.of(tdi, orbits)", "instrument"),
        )
    instrument = own_instrument(tdi, seeks_foreground=False) if needs_levels else Instrument.of(tdi)
    if not is_injection(tdi):
        return instrument
    # An injection has no noise floor. `ARM_LENGTHS` has the missions that are known by name.
    name = instrument.name.lower()
    usual = mission(name).noise if name in ARM_LENGTHS else Noise()
    return replace(instrument, noise=replace(usual, clock=instrument.noise.clock))


def _one_function(psd: Any, keys: Sequence[Any]) -> Spectrum | None:
    """The user's spectra as one function of frequency, or None if there are none."""
    if psd is None or (isinstance(psd, str) and psd == "measured"):
        return None
    if callable(psd):
        return psd
    functions: Any = [psd.get(key) for key in keys] if isinstance(psd, Mapping) else psd
    is_one_for_each = isinstance(functions, list | tuple) and len(functions) == len(keys)
    if not (is_one_for_each and all(map(callable, functions))):
        raise InputError(
            "psd must be a function of frequency, one such for each channel, 'measured' or None, "
            f"not {psd!r:.80}"
        )
    return lambda f: np.array([function(f) * np.ones(f.size) for function in functions])


def _by_channel(given: np.ndarray, size: int, count: int) -> np.ndarray:
    """One spectrum for all channels or one for each, as (`size` frequencies, `count` channels)."""
    powers = given.real
    if powers.shape in ((), (size,)):
        return np.asarray(powers[..., None] * np.ones((size, count)))
    if powers.shape == (count, size):
        return powers.T
    if powers.shape == (size, count):
        return powers
    raise InputError(
        f"for {size} frequencies and {count} channels, psd must give the shape ({size},), "
        f"({count}, {size}) or ({size}, {count}, {count}), not {given.shape}"
    )
