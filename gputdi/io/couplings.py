"""Known tilt-to-length coefficients from a file."""

import json
import os
from pathlib import Path

import h5py

from gputdi.errors import InputError
from gputdi.ground.aliases import FilePath
from gputdi.io.hdf5 import FileError, check_readable
from gputdi.io.tdi import open_tdi
from gputdi.records.tilt import TTLFit, as_fit

_LARGEST = 1 << 20


def read_couplings(path: FilePath) -> TTLFit:
    """From JSON in a form that `process` takes, or from an output in which they were subtracted."""
    try:
        check_readable(path)
        if h5py.is_hdf5(os.fspath(path)):
            with open_tdi(path) as tdi:
                if "ttl" not in tdi.metadata:
                    raise InputError("no coefficients were subtracted in it")
                return as_fit(tdi.metadata["ttl"])
        with Path(path).open("rb") as file:
            return as_fit(json.loads(file.read(_LARGEST)))
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{os.fspath(path)}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise FileError(
            f"{os.fspath(path)}: it is not JSON ({error}), nor an output of gputdi"
        ) from None
