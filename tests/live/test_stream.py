"""`L1Stream` against the batch run of the same record."""

import warnings

import numpy as np
import pytest

import gputdi
from benchmarks.live import noise_over_the_batch, streamed
from gputdi import DataWarning, InputError, L1Stream
from gputdi.model import Flaw, Instrument, Monochromatic, mission, realistic
from gputdi.records.series import constants_of, nested, series_of
from gputdi.utils.arrays import on_device, runs_of, to_host

UNEVEN = 300, 77.25, 611, 5, 2000


def simulated(duration, flaws=(), name="lisa", **options):
    instrument = realistic(mission(name), duration=duration)
    return gputdi.simulate(
        duration, instrument=instrument, flaws=flaws, **{"total": True} | options
    )


def batch(data, tmp_path, **options):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        data.write(tmp_path / "record.h5")
        gputdi.l1_file(tmp_path / "record.h5", tmp_path / "l1.h5", **options)
    return gputdi.read_tdi(tmp_path / "l1.h5")


def gaps_of(tdi):
    return tdi.t0 + np.array(runs_of([tdi.flags])) / tdi.fs


def kinds_of(tdi):
    return [(each.kind, each.place) for each in tdi.events if each.kind != "settling"]


def pushed(packets, **options):
    stream = L1Stream(**options)
    return gputdi.concatenate([*map(stream.push, packets), stream.close()])


@pytest.fixture(scope="module")
def record():
    return simulated(6000)


@pytest.fixture(scope="module")
def packets(record):
    return [record.crop(start, start + 300) for start in range(0, 6000, 300)]


def test_lisa_instruments_record_in_uneven_packets(samples, tmp_path):
    path, orbits = samples / "instrument-2.3-ttl-clocks.h5", samples / "orbits-3.1-year.h5"
    gputdi.l1_file(path, tmp_path / "l1.h5", orbits)
    expected = gputdi.read_tdi(tmp_path / "l1.h5")
    run = streamed(gputdi.read(path, orbits=orbits), UNEVEN, orbits=orbits)
    assert (run.tdi.t0, run.tdi.size) == (expected.t0, expected.size)
    assert max(run.latencies) <= 300
    assert (
        np.abs(noise_over_the_batch(run.tdi, expected, (0.006, 0.02, 0.06, 0.14)) - 1).max() < 0.03
    )


@pytest.mark.parametrize(("name", "total"), [("lisa", True), ("taiji", False)])
def test_a_broken_record_has_the_gaps_events_and_noise_of_the_batch(name, total, tmp_path):
    flaws = [
        Flaw("clock_reset", 5000),
        Flaw("range_jump", 8000),
        Flaw("glitch", 10_000),
        Flaw("dark_arm", 12_000, duration=2500),
        Flaw("gap", 17_000, duration=3000),
        Flaw("clock_reset", 18_000, link="23"),
        Flaw("kick", 24_000),
    ]
    wave = Monochromatic(frequency=0.01, amplitude=1e-18)
    data = simulated(27_000, flaws, name, source=wave, total=total)
    expected = batch(simulated(27_000, flaws, name, source=wave), tmp_path)
    with pytest.warns(DataWarning, match="link 12 jumps"):
        data.crop()  # the record's own fit warns too, once
    with pytest.warns(DataWarning, match="link 12 jumps") as caught:
        run = streamed(data, UNEVEN)
    assert len(caught) == 1
    assert max(run.latencies) <= 300
    assert kinds_of(run.tdi) == kinds_of(expected)
    np.testing.assert_allclose(gaps_of(run.tdi), gaps_of(expected), rtol=0, atol=30)
    # The wave is loud, so an error of the time stamps after the resets would show in it.
    found, wanted = (each.crop(21_000, 23_000)["X2"] for each in (run.tdi, expected))
    assert (found - wanted).std() < 0.003 * wanted.std()


def test_low_frequencies_hold_no_trace_of_the_seams(tmp_path):
    data = simulated(30_000)
    found, expected = streamed(data, [300]).tdi, batch(data, tmp_path)
    assert np.abs(noise_over_the_batch(found, expected, (0.001, 0.002, 0.006)) - 1).max() < 0.1


def test_no_sample_depends_on_what_comes_later(record, packets):
    """A crop carries the fit of the whole record's pseudoranges, which the stream must not use."""
    alone = [
        gputdi.Measurements(
            **nested(series_of(packet)),
            **constants_of(packet),
            t0=packet.t0,
            metadata=packet.metadata,
            time_correlations=[each[..., :16] for each in record.time_correlations],
        )
        for packet in packets[:6]
    ]
    np.testing.assert_array_equal(pushed(alone)["X2"], pushed(packets[:6])["X2"])


def test_repeated_and_swapped_packets_change_nothing(packets):
    expected = pushed(packets)
    order = [0, 1, 1, 3, 3, 2, 0, *range(4, 20), 19, 5]
    found = pushed(packets[k] for k in order)
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name])


def test_a_missing_packet_becomes_a_gap_after_the_wait(packets):
    stream = L1Stream(wait=900)
    parts = [stream.push(packet) for packet in packets[:8]]
    assert [stream.push(packet) for packet in packets[9:11]] == [None, None]
    parts.append(stream.push(packets[11]))
    assert parts[-1].times[-1] > 3300
    with pytest.warns(DataWarning, match="from t = 2400 s to 2700 s came too late"):
        assert stream.push(packets[8]) is None
    whole = gputdi.concatenate([*parts, stream.close()])
    ((start, stop),) = gaps_of(whole)
    assert 2100 < start < 2400 < 2700 < stop < 3000
    assert kinds_of(whole) == [("late packet", "all streams")]


def test_an_earlier_output_spares_the_settling(record, packets, tmp_path):
    earlier = batch(record.crop(0, 4000), tmp_path)
    fresh, started = pushed(packets[14:]), pushed(packets[14:], start_from=tmp_path / "l1.h5")
    known = pushed(packets[14:], ttl=realistic(Instrument(), duration=6000).ttl)
    assert [each.kind for each in fresh.events] == ["settling"]
    assert not started.events
    errors = [(each["X2"] - known["X2"])[:200].std() for each in (started, fresh)]
    assert errors[0] < errors[1] / 2
    np.testing.assert_array_equal(pushed(packets[14:], start_from=earlier)["X2"], started["X2"])


@pytest.mark.parametrize("step", [0.25, 10 / 3, 10.0])
def test_other_steps_give_the_batchs_samples(record, step, tmp_path):
    options = {"step": step, "ttl": False}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = streamed(record, UNEVEN, eta=True, **options).tdi
    batch(record, tmp_path, **options)
    expected = gputdi.read_tdi(tmp_path / "l1.h5", eta=True)
    assert abs(found.size - expected.size) <= 2
    span = expected.t0 + 5 * step, expected.t0 + (expected.size - 5) * step
    for name in ("A2", "eta_12"):
        ours, theirs = (np.diff(each.crop(*span)[name]) for each in (found, expected))
        assert (ours - theirs).std() < 0.03 * theirs.std()


def test_the_papers_instrument_needs_no_pseudoranges(tmp_path):
    data = gputdi.simulate(3000, 1.0)
    options = {"ttl": False, "backend": "numpy"}  # whose results depend on no tiles
    found, expected = streamed(data, UNEVEN, **options).tdi, batch(data, tmp_path, **options)
    np.testing.assert_allclose(
        found["X2"], expected["X2"], rtol=0, atol=1e-3 * expected["X2"].std()
    )


def test_the_self_check_keeps_running():
    data = simulated(16_000)
    noise = 3e-4 * np.random.default_rng(0).standard_normal(data.size) * (data.times > 7000)
    louder = {name: {**getattr(data, name)} for name in ("sci", "sci_sideband")}
    for links in louder.values():
        links["23"] = links["23"] + noise
    stream = L1Stream()
    stream.push(data.crop(0, 7000))
    with pytest.warns(DataWarning, match="above the expected noise floor"):
        part = stream.push(data.replace(**louder).crop(7000))
    assert "excess noise" in [each.kind for each in part.events]


def test_packets_on_a_gpu(cupy, packets):
    found, expected = pushed(each.to("cuda") for each in packets[:4]), pushed(packets[:4])
    assert on_device(found["X2"])
    assert found.settings["backend"] == "cuda"
    limit = 0.01 * expected["X2"].std()
    np.testing.assert_allclose(to_host(found["X2"]), expected["X2"], rtol=0, atol=limit)


def test_a_bad_packet_is_refused_and_the_stream_goes_on(packets):
    stream = L1Stream()
    with pytest.raises(InputError, match="needs the angular rates"):
        stream.push(gputdi.simulate(300))
    parts = [stream.push(packets[0])]
    for packet, cause in [
        (packets[1].replace(t0=300.1, pseudoranges=packets[1].pseudoranges), "off the grid"),
        (packets[1].replace(t0=1e8, pseudoranges=packets[1].pseudoranges), "days ahead"),
        (packets[1].replace(ref_sideband=None), "differs in streams"),
        (np.zeros(4), "takes Measurements"),
    ]:
        with pytest.raises(InputError, match=cause):
            stream.push(packet)
    parts += [*map(stream.push, packets[1:4]), stream.close()]
    np.testing.assert_array_equal(gputdi.concatenate(parts)["X2"], pushed(packets[:4])["X2"])
    assert stream.close() is None
    with pytest.raises(InputError, match="closed"):
        stream.push(packets[4])


@pytest.mark.parametrize(
    "options", [{"wait": -1}, {"fill": "zero"}, {"ttl_span": 1e6}, {"order": 0}]
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError):
        L1Stream(**options)


def test_clocks_that_are_minutes_apart(tmp_path):
    lisa = realistic(Instrument(clocks=gputdi.model.Clocks(offsets=(0, 0, 100))), duration=4000)
    data = gputdi.simulate(4000, instrument=lisa, total=True)
    found, expected = streamed(data, [300], ttl=lisa.ttl).tdi, batch(data, tmp_path, ttl=lisa.ttl)
    ours, theirs = (each.crop(1000, 3000)["T2"] for each in (found, expected))
    assert (ours - theirs).std() < 0.03 * theirs.std()


def test_a_link_that_is_dark_from_the_start_is_named():
    data = simulated(1200, [Flaw("dark_arm", 0, duration=1100, link="23")])
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        packet = data.crop(0, 900)
    with pytest.warns(DataWarning, match="Y2, Z2, A2, E2, T2 are NaN from the start"):
        assert np.isfinite(L1Stream().push(packet)["X2"]).all()


def test_a_last_packet_far_after_the_rest_is_named(packets):
    stream = L1Stream()
    for packet in (*packets[:3], packets[19]):
        stream.push(packet)
    with pytest.warns(DataWarning, match="the last 300 s of data lie 4800 s after"):
        stream.close()
