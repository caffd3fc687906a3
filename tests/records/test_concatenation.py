"""`Measurements.crop` and `concatenate`."""

import numpy as np
import pytest

import gputdi
from gputdi import InputError
from gputdi.model import Flaw, Instrument, Orbits, realistic
from gputdi.records.series import series_of
from gputdi.utils.arrays import on_device, to_host


@pytest.fixture(scope="module")
def record():
    lisa = realistic(Instrument(), duration=3000, t0=1e6)
    return gputdi.simulate(3000, instrument=lisa, t0=1e6, total=True)


def test_a_crop_has_the_samples_of_its_times(record):
    part = record.crop(1e6 + 100.1, 1e6 + 200)
    inside = (record.times >= 1e6 + 100.1) & (record.times < 1e6 + 200)
    np.testing.assert_array_equal(part.times, record.times[inside])
    for key, row in series_of(part).items():
        np.testing.assert_array_equal(row, series_of(record)[key][inside])
    with pytest.raises(InputError, match="no sample lies"):
        record.crop(0, 100)


def test_a_crop_is_processed_as_in_the_whole(record):
    whole, part = (gputdi.process(each, "X2") for each in (record, record.crop(1e6 + 1000)))
    expected = whole.crop(1e6 + 1200, 1e6 + 2800)["X2"]
    found = part.crop(1e6 + 1200, 1e6 + 2800)["X2"]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * expected.std())


@pytest.mark.parametrize("total", [True, False])
def test_parts_in_any_order_give_the_record_with_a_gap(total):
    lisa = realistic(Instrument(), duration=3000)
    record = gputdi.simulate(3000, instrument=lisa, total=total)
    whole = gputdi.concatenate(
        [record.crop(2100), None, record.crop(0, 900), record.crop(800, 2000)]
    )
    for key, row in series_of(whole).items():
        expected = np.where(
            (record.times >= 2000) & (record.times < 2100), np.nan, series_of(record)[key]
        )
        np.testing.assert_array_equal(row, expected, err_msg=str(key))
    assert np.isfinite(gputdi.process(whole, "X2").crop(200, 1800)["X2"]).all()


def test_the_parts_of_a_result_keep_their_events():
    data = gputdi.simulate(20_000, 1.0, flaws=[Flaw("kick", 10_000)])
    tdi = gputdi.process(data, quality=True)
    (event,) = tdi.events
    middle = (event.start + event.stop) / 2
    whole = gputdi.concatenate([tdi.crop(middle), tdi.crop(None, middle)])
    assert whole.events == (event,)
    assert (whole.t0, whole.fs) == (tdi.t0, tdi.fs)
    np.testing.assert_array_equal(whole["Y2"], tdi["Y2"])


def test_parts_on_a_gpu_stay_there(cupy, record):
    parts = [record.crop(None, 1e6 + 1500).to("cuda"), record.crop(1e6 + 1500).to("cuda")]
    whole = gputdi.concatenate(parts)
    assert on_device(whole.sci["12"])
    np.testing.assert_array_equal(to_host(whole.sci["12"]), record.sci["12"])


def test_parts_of_other_records_are_refused():
    data = gputdi.simulate(200)
    tdi = gputdi.process(data, "X2")
    for parts, cause in [
        ([], "one or more"),
        (data, "a list"),
        ([data, tdi], "all Measurements, or all TDI"),
        ([data, gputdi.simulate(200, 2.0, t0=200)], "differ in fs"),
        ([data, gputdi.simulate(200, t0=200, seed=1)], "differ in the simulator's seed"),
        ([data, data.replace(t0=200.1)], "off the grid"),
        ([data, data.replace(t0=100)], r"sci\[12\], where they overlap"),
        ([data, data.replace(t0=200, delays=Orbits.static())], "differ in delays"),
        ([tdi, gputdi.process(data.replace(t0=200), "Y2")], "differ in combinations"),
    ]:
        with pytest.raises(InputError, match=cause):
            gputdi.concatenate(parts)
