"""What `catalogue` and `fit` share: a run on a whole record that can resume, and its outputs."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gputdi.cli.common import check_figure, open_with_orbits, save_figure
from gputdi.cli.runs import dask_client, progress_bar
from gputdi.engine.devices import host_backend_unless
from gputdi.errors import InputError
from gputdi.inference import Catalogue, Estimate, GlobalFit
from gputdi.inference.residual import usual_keys
from gputdi.io.checkpoints import Checkpoints
from gputdi.io.lisacattools import check_pytables
from gputdi.io.outputs import check_output
from gputdi.records.result import TDI

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Run:
    """A command's open input, and the folder of its checkpoints."""

    arguments: Namespace
    tdi: TDI
    channels: list[str]
    backend: str
    folder: Path
    written: list[Path]  # the outputs that the interrupted run had finished

    @property
    def outputs(self) -> list[str]:
        """The files that were asked for."""
        return [path for path in _outputs(self.arguments) if path]

    def result_of(self, search: Callable[..., _Result], **options: Any) -> _Result:
        """Call `find_binaries` or `global_fit` with the common flags, and these further options."""
        arguments = self.arguments
        with dask_client(arguments.scheduler) as client, progress_bar("steps") as progress:
            return search(
                self.tdi,
                self.channels,
                band=arguments.band,
                threads=arguments.threads,
                client=client,
                checkpoints=self.folder,
                progress=progress,
                backend=self.backend,
                **options,
            )

    def write(
        self,
        result: Catalogue | GlobalFit,
        figure: Callable[[], Any],
        binaries: Catalogue,
        posteriors: Mapping[int, Estimate],
    ) -> None:
        """Write each file that was asked for."""
        writers: list[Callable[[str, bool], None]] = [
            result.write,
            lambda path, overwrite: result.residual(self.tdi).write(path, overwrite),
            lambda path, overwrite: save_figure(figure(), path, overwrite),
            lambda path, overwrite: binaries.to_lisacattools(path, posteriors, overwrite),
        ]
        for path, write in zip(_outputs(self.arguments), writers, strict=True):
            if path:
                write(path, self.arguments.overwrite or Path(path).resolve() in self.written)
                Checkpoints(self.folder).note_as_written(path)


class Outputs(NamedTuple):
    """The folder of a run's checkpoints, and the files that the interrupted run had finished."""

    folder: Path
    written: list[Path]


def checked_outputs(arguments: Namespace, suffix: str, more_inputs: Sequence[Any] = ()) -> Outputs:
    """Refuse outputs that would destroy anything. The checkpoints' folder has this suffix."""
    folder = Path(f"{arguments.output}{suffix}")
    written = Checkpoints(folder).written() if arguments.resume and folder.is_dir() else []
    paths = [path for path in _outputs(arguments) if path]
    inputs = [arguments.input, arguments.orbits, *more_inputs]
    for path in paths:
        check = check_figure if path == arguments.figure else check_output
        check(path, arguments.overwrite or Path(path).resolve() in written, inputs)
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("-o, --residual, --figure and --lisacattools must name different files")
    if arguments.lisacattools:
        check_pytables()
    return Outputs(folder, written)


@contextmanager
def resumable_run(arguments: Namespace, outputs: Outputs) -> Iterator[Run]:
    """The run, whose checkpoints lie beside the output until it has succeeded."""
    folder, written = outputs
    backend = host_backend_unless(arguments.backend)
    with open_with_orbits(arguments) as tdi, (checkpoints := Checkpoints(folder)).for_one_run():
        if not arguments.resume:
            if checkpoints and not arguments.overwrite:
                raise InputError(f"{folder} holds an unfinished run. Pass --resume, or --overwrite")
            checkpoints.clear()
        else:
            print(f"Resuming from {len(checkpoints)} finished steps in {folder}", flush=True)
        channels = arguments.combination or usual_keys(tdi)
        try:
            yield Run(arguments, tdi, channels, backend, folder, written)
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            error.add_note("Repeat the command with --resume to carry on")
            raise
        checkpoints.clear()


def _outputs(arguments: Namespace) -> list[str | None]:
    return [arguments.output, arguments.residual, arguments.figure, arguments.lisacattools]
