"""Writing the files that all simulated datasets have."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from bids_spatial._version import __version__
from bids_spatial.derivatives.names import sidecar_name
from bids_spatial.entities import Entities, format_entities
from bids_spatial.errors import OutputError
from bids_spatial.simulate.bold import Run
from bids_spatial.simulate.settings import REPETITION_TIME, StudySettings
from bids_spatial.simulate.truth import Truth

_TRUTH_FORMAT = 1
_TRUE_MAPS = ("mask", "regions", "networks", "activation", "interaction", "age_slope", "reference")
_README = """\
A study simulated by bids-spatial. No person was scanned: every image was made by formula.
The planted effects and the settings of the simulation are kept in sourcedata/truth.
"""


@contextmanager
def new_dataset(folder: Path) -> Iterator[None]:
    """Guard the writing of a dataset, which must never replace files that are there."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise OutputError(f"{folder} is in use. Give a new or empty folder to simulate into.")
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write the study to {folder}: {error.strerror or error}. Give another folder."
        ) from error


def bids_path(root: Path, datatype: str, entities: Entities, ending: str) -> Path:
    """Where a file belongs, given its suffix and extension. Its folder is made."""
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    folder = root.joinpath(*levels, datatype)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{format_entities(entities)}_{ending}"


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def write_sidecar(path: Path, content: dict[str, Any]) -> None:
    write_json(path.with_name(sidecar_name(path.name)), content)


def write_table(path: Path, table: pd.DataFrame) -> None:
    if all(dtype.kind == "f" for dtype in table.dtypes):  # confounds, on which pandas is slow
        line = "\t".join(["%.7g"] * table.shape[1]) + "\n"
        rows = "".join(line % tuple(row) for row in table.to_numpy().tolist())
        path.write_text("\t".join(table.columns) + "\n" + rows.replace("nan", "n/a"))
    else:
        table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.7g")


def write_image(
    path: Path, volumes: np.ndarray, affine: np.ndarray, sidecar: dict[str, Any] | None = None
) -> None:
    """Write an array (x, y, z) or (volumes, x, y, z), with its sidecar if it has one."""
    data = np.moveaxis(volumes, 0, -1) if volumes.ndim == 4 else volumes
    image = nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, affine)
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(affine, code="mni")
    image.set_sform(affine, code="mni")
    if sidecar is not None:
        write_sidecar(path, sidecar)
        if "RepetitionTime" in sidecar:
            image.header["pixdim"][4] = sidecar["RepetitionTime"]
    path.write_bytes(igzip.compress(image.to_bytes(), 1, mtime=0))


def write_events(root: Path, run: Run) -> dict[str, Any]:
    """Write a run's events if it has any, and give the sidecar of its series."""
    if run.events is not None:
        write_table(bids_path(root, "func", run.entities, "events.tsv"), run.events)
    return {"RepetitionTime": REPETITION_TIME, "TaskName": run.entities["task"]}


def describe_dataset(root: Path, *, pipeline: str | None = None) -> None:
    """Start a raw dataset, or a derivative one that imitates ``pipeline``."""
    generator = {
        "Name": pipeline or "simulation",
        "Version": __version__,
        "Description": "Made by bids_spatial.simulate; no other program was run.",
    }
    root.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "Simulated study",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative" if pipeline else "raw",
        "GeneratedBy": [generator],
    }
    write_json(root / "dataset_description.json", description)


def write_participants(root: Path, participants: pd.DataFrame, sessions: Sequence[str]) -> None:
    """Write the README, the participants and their sessions."""
    (root / "README").write_text(_README, encoding="utf-8")
    write_table(root / "participants.tsv", participants)
    levels = {"control": "Stays the same", "patient": "Changes over the sessions"}
    columns = {
        "group": {"Description": "Study group", "Levels": levels},
        "age": {"Description": "Age at the first session", "Units": "year"},
    }
    write_json(root / "participants.json", columns)
    if sessions:
        dates = pd.date_range("2020-01-06 10:00", periods=len(sessions), freq="180D")
        names = [f"ses-{label}" for label in sessions]
        table = pd.DataFrame({"session_id": names, "acq_time": dates.strftime("%Y-%m-%dT%H:%M:%S")})
        for subject in participants["participant_id"].str.removeprefix("sub-"):
            write_table(bids_path(root, "", {"sub": subject}, "sessions.tsv"), table)


def write_study_files(study: StudySettings, truth: Truth) -> None:
    """Write the README, the participants, their sessions and the truth."""
    write_participants(truth.folder, truth.participants, truth.sessions)
    # Validators and BIDS Apps both pass over sourcedata, which is not so for derivatives.
    folder = truth.path("mask").parent
    folder.mkdir(parents=True)
    write_json(folder / "settings.json", {"FormatVersion": _TRUTH_FORMAT, **asdict(study)})
    for name in _TRUE_MAPS:
        if (volumes := getattr(truth, name)) is not None:
            write_image(truth.path(name), volumes, truth.affine)
    np.save(folder / "effects.npy", truth.effects)
    if truth.uptake is not None:
        np.save(folder / "uptake.npy", truth.uptake)
