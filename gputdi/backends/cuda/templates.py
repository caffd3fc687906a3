"""Sparse templates on the `cuda` back end. Each launch is on the current stream, and none waits."""

from typing import Any

import cupy
import numpy as np

from gputdi.backends.cuda import structs
from gputdi.backends.cuda.source import PARTS, template_source
from gputdi.backends.merger_jobs import KnotJob, RowJob
from gputdi.backends.template_jobs import BinaryJob, ModeJob
from gputdi.utils.arrays import Array
from gputdi.utils.kernel_files import compiled_kernel

xp = cupy
_THREADS = 128
# The doubles in a `Binary` of binaries.cu.
_BINARY = 16


def binaries(job: BinaryJob, rows: Array, first: Array, out: Array) -> None:
    (batch, outputs, points), knots = out.shape, job.knot_times.size
    prepared = cupy.empty((batch, _BINARY))
    envelopes = cupy.zeros((batch, outputs, 2 * knots))
    packed = structs.binary_job(job, batch, outputs)
    _launch("prepare_binaries", batch, packed, rows, prepared)
    _launch(
        "binary_envelopes", batch * knots, packed, structs.terms(job.terms), prepared, envelopes
    )
    _launch("binary_series", batch * points, packed, prepared, envelopes, first, _real(out))


def inner_products(bands: Array, first: Array, weighted: Array, inverse: Array, out: Array) -> None:
    arguments = _real(weighted), _real(inverse), np.int64(len(weighted)), out
    _launch("inner_products", len(bands) * PARTS, structs.bands(bands, first), *arguments)


def add_bands(bands: Array, first: Array, spectrum: Array) -> None:
    size = np.int64(spectrum.shape[1])
    _launch("add_bands", bands.size, structs.bands(bands, first), size, _real(spectrum))


def splines(times: Array, values: Array, out: Array) -> None:
    _launch("fit_splines", len(values) * values.shape[2], structs.splines(times, out), values)


def modes(
    job: ModeJob, knots: Array, splines: Array, axes: Array, times: Array, out: Array
) -> None:
    out[:] = 0.0
    tables = structs.mode_job(job, *out.shape[2:]), structs.terms(job.terms)
    arguments = structs.splines(knots, splines), axes, times, _real(out)
    _launch("mode_envelopes", times.size * out.shape[3], *tables, *arguments)


def sample_modes(times: Array, splines: Array, grid: tuple[float, float], out: Array) -> None:
    out[:] = 0.0
    numbers = *map(np.float64, grid), np.int64(len(out)), np.int64(out.shape[2])
    _launch("sample_modes", out[0].size, structs.splines(times, splines), *numbers, out)


def merger_rows(job: RowJob, values: Array, rows: Array, terms: Array, marks: Array) -> None:
    items = len(values) * max(terms.shape[1], len(job.orders))
    _launch("merger_rows", items, structs.row_job(job, len(values)), values, rows, terms, marks)


def merger_changes(job: KnotJob, rows: Array, splines: Array, out: Array) -> None:
    items = len(rows) * job.places.size // 2
    _launch("merger_changes", items, structs.knot_job(job, *out.shape), rows, splines, out)


def _real(values: Array) -> Array:
    return values.view(np.float64)


def _launch(name: str, items: int, *arguments: Any) -> None:
    if items > 0:
        kernel = compiled_kernel(cupy.cuda.runtime.getDevice(), template_source(), name)
        kernel((-(-items // _THREADS),), (_THREADS,), arguments)
