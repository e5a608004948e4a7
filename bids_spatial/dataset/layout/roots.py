"""Which datasets hold the preprocessed data, and which hold the events."""

import os
from pathlib import Path
from typing import Any

from bids_spatial.dataset.io.tables import read_json
from bids_spatial.dataset.layout.advice import advise
from bids_spatial.dataset.layout.index import subject_labels
from bids_spatial.errors import MissingInputError, NotBIDSError, UsageError, UserError
from bids_spatial.options.selection import Selection

_DESCRIPTION = "dataset_description.json"
_RAW_FOLDERS = ("rawbids", "sourcedata/rawbids", "sourcedata/raw")
_OWN_NAME = "bids-spatial"


def check_bids_dir(bids_dir: Path, selection: Selection) -> None:
    """Refuse a folder that is absent, is no BIDS dataset, or is an output of this app."""
    _check_folder(bids_dir, "BIDS_DIR")
    if not (selection.skip_bids_validation or selection.maps_table):
        skip = "or pass --skip-bids-validation"
        if not os.path.lexists(bids_dir / _DESCRIPTION):
            raise NotBIDSError(
                f"{bids_dir} is not a BIDS dataset: it has no {_DESCRIPTION}. "
                f"Give the dataset's top folder, {skip}. {advise([bids_dir]) or ''}".strip()
            )
        try:
            read_json(bids_dir / _DESCRIPTION)
        except UserError as error:
            raise NotBIDSError(f"{error} Fix the file, {skip}.") from None
    _refuse_own_output(bids_dir)


def is_derivative(root: Path) -> bool:
    """Whether a dataset's description says that it is a derivative."""
    description = _description(root)
    return description.get("DatasetType") == "derivative" or "PipelineDescription" in description


def derivative_roots(bids_dir: Path, selection: Selection, output_dir: Path | None) -> list[Path]:
    """Give the datasets named by ``--derivatives``, or else those under ``derivatives/``."""
    roots = []
    for given in selection.derivatives:
        folder = Path(os.path.abspath(given))  # noqa: PTH100, since resolve() would follow links
        _check_folder(folder, "--derivatives")
        _refuse_own_output(folder)
        refuse_same_folder(folder, output_dir)
        roots += [folder] if _holds_data(folder) else _datasets_in(folder, output_dir) or [folder]
    if not selection.derivatives and (bids_dir / "derivatives").is_dir():
        roots = _datasets_in(bids_dir / "derivatives", output_dir)
    return list({root.resolve(): root for root in roots}.values())


def raw_root(bids_dir: Path) -> Path:
    """Give the dataset that holds the events, which BIDS_DIR may be, lie in or enclose."""
    for folder in (bids_dir, *_enclosing(bids_dir)):
        if subject_labels(folder) and not is_derivative(folder):
            return folder
        for inner in (folder / name for name in _RAW_FOLDERS):
            if inner.is_dir() and (subject_labels(inner) or (inner / _DESCRIPTION).exists()):
                return inner
    return next(iter(_enclosing(bids_dir)), bids_dir)


def table_roots(bids_dir: Path, selection: Selection) -> list[Path]:
    """Give the folders that may hold participants.tsv and the like, in order of precedence."""
    found = (bids_dir, raw_root(bids_dir), *_enclosing(bids_dir), *selection.derivatives)
    return list(dict.fromkeys(found))


def _enclosing(root: Path) -> list[Path]:
    """Give the dataset under whose ``derivatives/`` a derivative lies, if there is one."""
    above = [up.parent for up in (root, root.parent) if up.name == "derivatives"]
    return [up for up in above if is_derivative(root) and (up / _DESCRIPTION).exists()]


def refuse_same_folder(root: Path, output_dir: Path | None) -> None:
    """Refuse to write into the top folder of an input dataset."""
    if output_dir is not None and root.resolve() == output_dir.resolve():
        raise UsageError(
            f"OUTPUT_DIR is the input dataset {root}. Choose another folder, "
            f"such as {root / 'derivatives' / _OWN_NAME}."
        )


def _check_folder(folder: Path, role: str) -> None:
    if not folder.is_dir():
        state = "is not a folder" if folder.exists() else "does not exist"
        raise MissingInputError(f"{role} {folder} {state}. Check the path.")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise MissingInputError(f"{role} {folder} cannot be read. Check its permissions.")


def _datasets_in(parent: Path, output_dir: Path | None, depth: int = 2) -> list[Path]:
    """Search two levels down, since older pipelines wrote to derivatives/x/fmriprep."""
    is_output = output_dir is not None and parent.resolve() == output_dir.resolve()
    if not os.access(parent, os.R_OK | os.X_OK):
        return []
    holds_data = _holds_data(parent)
    found = [parent] if holds_data and not is_output and not _is_own_output(parent) else []
    if depth and (not holds_data or parent.name == "derivatives"):
        for child in sorted(parent.iterdir()):
            if not child.name.startswith((".", "sub-", "node-", "sourcedata")) and child.is_dir():
                found += _datasets_in(child, output_dir, depth - 1)
    return found


def _holds_data(folder: Path) -> bool:
    return bool(subject_labels(folder)) or any(folder.glob("sub-*.nii*"))


def _description(root: Path) -> dict[str, Any]:
    try:
        return read_json(root / _DESCRIPTION)
    except UserError:
        return {}


def pipeline_of(root: Path) -> str:
    """Name, in lower case, the program that made a dataset; empty if it does not say."""
    description = _description(root)
    pipelines = description.get("GeneratedBy") or [description.get("PipelineDescription")]
    first = pipelines[0] if isinstance(pipelines, list) else None
    return str(first.get("Name", "")).lower() if isinstance(first, dict) else ""


def _is_own_output(root: Path) -> bool:
    return pipeline_of(root) == _OWN_NAME


def _refuse_own_output(root: Path) -> None:
    if _is_own_output(root):
        raise UsageError(
            f"{root} is an output of {_OWN_NAME}, which is never taken as input. "
            "Give the dataset that it was made from, and this folder as OUTPUT_DIR."
        )
