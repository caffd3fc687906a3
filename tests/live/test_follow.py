"""`gputdi l1 --follow`."""

import json
import shutil
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import gputdi
from benchmarks.live import noise_over_the_batch
from gputdi.batch.live import follow, output
from gputdi.cli import main
from gputdi.model import Flaw, Instrument, realistic
from gputdi.utils.arrays import runs_of

DURATION = 12_000


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(follow, "_POLL", 0.01)
    monkeypatch.setattr("gputdi.utils.limits.IDLE", gputdi.utils.limits.DURATION)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Files of ten minutes whose pseudoranges wrap, and the batch's result of them all."""
    folder, lisa = tmp_path_factory.mktemp("packets"), realistic(Instrument(), duration=DURATION)
    flaws = [Flaw("clock_reset", 5000, duration=100)]
    data = gputdi.simulate(DURATION, instrument=lisa, total=True, flaws=flaws)
    paths = [folder / f"{start:05}.h5" for start in range(0, DURATION, 600)]
    for path in paths:
        data.crop(int(path.stem), int(path.stem) + 600).write(path)
        with h5py.File(path, "r+") as file:
            arguments = json.loads(file.attrs["settings"]) | {"ranging_ambiguity": 3e5}
            file.attrs["settings"] = json.dumps(arguments)
            for ranges in file["pseudoranges"].values():
                ranges[:] %= lisa.ranging_ambiguity / 299792458
    gputdi.l1_file(paths, folder / "batch.l1")
    return paths, gputdi.read_tdi(folder / "batch.l1")


def command(folder, *flags):
    return ["l1", str(folder), "--follow", "-o", str(folder / "l1.h5"), *flags]


def filled(folder, paths):
    for path in paths:
        shutil.copy(path, folder)
    return folder


def assert_like_the_batch(found, expected):
    # The batch knows of the reset from the start, and leaves it a sample more room there.
    np.testing.assert_array_equal(found.times[1:], expected.times)
    ((start, stop),) = found.t0 + np.array(runs_of([found.flags])) / found.fs
    # After the reset, the laser noise has to tell the wraps again.
    assert 4700 < start < 5000 < stop < 6300
    assert [each.kind for each in found.events] == ["settling", "clock reset"]
    ratios = noise_over_the_batch(found.crop(6300), expected, (0.006, 0.02, 0.14))
    assert np.abs(ratios - 1).max() < 0.05


def test_a_folder_becomes_a_complete_l1_file(source, tmp_path, capsys):
    paths, expected = source
    assert main(command(filled(tmp_path, paths), "--idle", "0.1")) == 0
    assert not capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"l1.h5", *(each.name for each in paths)}
    assert_like_the_batch(gputdi.read_tdi(tmp_path / "l1.h5", eta=True), expected)
    with h5py.File(tmp_path / "l1.h5") as file:
        assert file["noise_estimates/measured"][()].any()
        assert {"ltts", "orbits", "quality"} <= file.keys()
    assert main(command(tmp_path, "--idle", "0.1")) == 2


@pytest.mark.parametrize("parts", [2, 7, 8, 12])
def test_a_run_that_is_cut_off_loses_and_doubles_nothing(source, tmp_path, monkeypatch, parts):
    paths, expected = source
    calls, describe = iter(range(parts, -99, -1)), output.describe_tdi

    def dying(*arguments):
        """The samples are on disk by now, and the file does not list them yet."""
        if not next(calls):
            raise Killed
        describe(*arguments)

    monkeypatch.setattr(output, "describe_tdi", dying)
    with pytest.raises(Killed):
        main(command(filled(tmp_path, paths), "--idle", "0.1"))
    before = gputdi.read_tdi(tmp_path / "l1.h5")
    assert main(command(tmp_path, "--idle", "0.1", "--order", "21")) == 2
    assert main(command(tmp_path, "--idle", "0.1")) == 0
    found = gputdi.read_tdi(tmp_path / "l1.h5")
    np.testing.assert_array_equal(found["X2"][: before.size], before["X2"])
    assert_like_the_batch(found, expected)


@pytest.mark.filterwarnings("always::gputdi.DataWarning")
def test_files_that_are_not_whole_or_not_of_the_record_are_left_out(source, tmp_path, capsys):
    paths, _ = source
    filled(tmp_path, paths[:4])
    (tmp_path / paths[4].name).write_bytes(paths[4].read_bytes()[:300_000])
    shutil.copy(paths[4], tmp_path / "next.h5.partial")
    gputdi.simulate(600, t0=2400).write(tmp_path / "other.h5")
    assert main(command(tmp_path, "--idle", "0.1")) == 0
    errors = capsys.readouterr().err
    assert "02400.h5: the file is truncated" in errors
    assert "other.h5 is left out" in errors
    assert gputdi.read_tdi(tmp_path / "l1.h5").times[-1] < 2400


@pytest.mark.slow
def test_the_output_is_read_while_it_grows_and_outlives_a_kill(source, tmp_path):
    paths, expected = source

    def wait_for(stamp):
        for _ in range(1200):
            if (tmp_path / "l1.h5").exists() and gputdi.read_tdi(tmp_path / "l1.h5").times[
                -1
            ] > stamp:
                return
            time.sleep(0.05)
        pytest.fail("the output does not grow")

    with subprocess.Popen(
        [sys.executable, "-m", "gputdi", *command(tmp_path)], stdout=subprocess.DEVNULL
    ) as run:
        try:
            filled(tmp_path, paths[:3])
            wait_for(1400)
            assert main(command(tmp_path, "--idle", "0.1")) == 2
            filled(tmp_path, paths[3:])
            wait_for(3000)
        finally:
            run.kill()
    assert main(command(tmp_path, "--idle", "0.1")) == 0
    assert_like_the_batch(gputdi.read_tdi(tmp_path / "l1.h5"), expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["{folder}"], "is a folder"),
        (["{folder}", "--idle", "5"], "--idle needs --follow"),
        (["{folder}", "--follow", "--stop", "5"], "--stop does not go with --follow"),
        (["{folder}/none", "--follow"], "is no folder"),
        (["{folder}", "--follow", "--idle", "0.05"], "too few data"),
    ],
)
def test_bad_commands(tmp_path, capsys, words, cause):
    assert (
        main(
            ["l1", *(word.format(folder=tmp_path) for word in words), "-o", str(tmp_path / "l1.h5")]
        )
        == 2
    )
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
