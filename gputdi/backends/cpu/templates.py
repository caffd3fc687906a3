"""Sparse templates on the `cpu` back end."""

import numpy as np

from gputdi.backends import reference_mergers
from gputdi.backends.cpu import binaries as binary_kernels
from gputdi.backends.cpu import mergers as merger_kernels
from gputdi.backends.cpu import modes as mode_kernels
from gputdi.backends.cpu.threads import in_parallel
from gputdi.backends.merger_jobs import KnotJob
from gputdi.backends.template_jobs import BinaryJob, ModeJob

xp = np
# A plan spreads whole groups of binaries over threads, with their transforms, so these do not.
inner_products = binary_kernels.inner_products
add_bands = binary_kernels.add_bands
splines = mode_kernels.splines
merger_rows = reference_mergers.merger_rows


def binaries(job: BinaryJob, rows: np.ndarray, first: np.ndarray, out: np.ndarray) -> None:
    scratch = np.empty(binary_kernels.scratch_size(job, out.shape[1]))
    binary_kernels.binaries(job, rows, first, scratch, out.view(np.float64))


def modes(
    job: ModeJob,
    knots: np.ndarray,
    splines: np.ndarray,
    axes: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> None:
    def task(*span: int) -> None:
        mode_kernels.modes(job, (knots, splines, axes.reshape(-1, 9)), span, times, out)

    in_parallel(task, 0, times.size, cost=2 * job.terms.events * out.shape[3])


def sample_modes(
    times: np.ndarray, splines: np.ndarray, grid: tuple[float, float], out: np.ndarray
) -> None:
    def task(*span: int) -> None:
        mode_kernels.sample_modes(times, splines, grid, span, out)

    in_parallel(task, 0, out[0].size, cost=splines.shape[3] // 4 + 1)


def merger_changes(job: KnotJob, rows: np.ndarray, splines: np.ndarray, out: np.ndarray) -> None:
    series = splines.reshape(*splines.shape[:2], -1)

    def task(*span: int) -> None:
        own, scratch = slice(*span), merger_kernels.scratch_for(job)
        merger_kernels.merger_changes(job, rows[own], series[own], scratch, out[own])

    in_parallel(task, 0, len(rows), cost=job.knots * job.events)
