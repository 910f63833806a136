"""A folder in which the tasks of a fit keep their states, so that it can resume after a kill."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from kermack._version import __version__
from kermack.errors import DataError
from kermack.inference.fits.job import Job
from kermack.tables import whole_file

State: TypeAlias = Mapping[str, Any]
"""Numbers, text, and arrays of them. Each comes back as an array, so use float() and the like."""

_HEADER, _FORMAT, _VERSION = "checkpoint.json", "kermack checkpoint", 1
_AFRESH = "Delete it to start afresh, or name another checkpoint."


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    def load(self, task: str) -> tuple[State | None, bool]:
        """A task's last state, and whether that is its result."""
        path = self.folder / f"{task}.npz"
        if not path.exists():
            return None, False
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                state = dict(stored)
            return state, bool(state.pop(".finished"))
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise DataError(f"{path}: this part of the checkpoint is damaged. {_AFRESH}") from None

    def save(self, task: str, state: State, *, finished: bool) -> None:
        with whole_file(self.folder / f"{task}.npz") as temporary:
            np.savez(temporary, **{**state, ".finished": finished})

    def remove(self) -> None:
        """Delete what a fit wrote here, and the folder if that was all."""
        for path in [*self.folder.glob("*.npz"), self.folder / _HEADER]:
            path.unlink(missing_ok=True)
        if not any(self.folder.iterdir()):
            self.folder.rmdir()


def open_checkpoint(
    path: str | os.PathLike[str], job: Job, *, any_seed: bool
) -> tuple[Checkpoint, Job]:
    """With `any_seed`, the job takes the seed of the run that it resumes."""
    folder, name = Path(path).expanduser(), os.fspath(path)
    header = {"format": _FORMAT, "version": _VERSION, "Kermack version": __version__}
    header |= {**job.digests(), "algorithm": job.algorithm, **job.options}
    if not (folder / _HEADER).is_file():
        _begin(folder, name, header)
        return Checkpoint(folder), job
    try:
        stored = json.loads((folder / _HEADER).read_bytes())
        header["seed"] = int(stored["seed"]) if any_seed else job.seed
    except (OSError, ValueError, KeyError, TypeError):
        stored = None
    if not isinstance(stored, dict):
        raise DataError(f"{name}: the checkpoint is damaged. {_AFRESH}")
    if changed := [x for x in header | stored if header.get(x) != stored.get(x)]:
        raise DataError(
            f"{name}: this checkpoint is of another fit, which differs in: {', '.join(changed)}. "
            + _AFRESH
        )
    return Checkpoint(folder), replace(job, options={**job.options, "seed": header["seed"]})


def _begin(folder: Path, name: str, header: Mapping[str, Any]) -> None:
    try:
        # A kill while the header was being written leaves only its temporary file.
        if folder.exists() and (
            not folder.is_dir()
            or any(not x.name.startswith(".checkpoint-") for x in folder.iterdir())
        ):
            raise DataError(f"{name}: this exists, and is no checkpoint. Name a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"{name}: cannot be written ({error.strerror}). Name another folder."
        ) from None
    with whole_file(folder / _HEADER) as temporary:
        temporary.write_text(json.dumps(header, indent=1), "utf-8")
