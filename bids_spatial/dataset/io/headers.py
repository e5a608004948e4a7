"""What NIfTI and Analyze headers say, and how far they can be believed."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.io import whosmat

from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import UNORIENTED, Grid
from bids_spatial.surface_io.gifti import hemisphere_files

_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_INTENTS = {3: "t", 4: "F", 5: "z", 22: "p"}
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$")


@dataclass(frozen=True)
class Header:
    """What is known of an image without reading its voxels.

    Attributes
    ----------
    repetition_time : the header's claim in seconds, 0 if it makes none; it is often wrong
    statistic : ``t``, ``F``, ``z`` or ``p``, where the header says so
    dof : the degrees of freedom of a t statistic, where the header gives them
    label_tables : the names of labels that a CIFTI file, or each side of a GIFTI pair, holds
    """

    path: Path
    grid: AnyGrid
    volumes: int
    repetition_time: float
    statistic: str | None = None
    dof: float | None = None
    label_tables: Sequence[Mapping[int, str]] = ()


def image_files(path: Path) -> tuple[Path, ...]:
    """Give the files that make up an image: one, a pair and the .mat that SPM may add."""
    if path.suffix == ".gii":
        return hemisphere_files(path)
    if not _PAIR.search(path.name):
        return (path,)
    pair = [path.with_name(_PAIR.sub(rf".{part}\2", path.name)) for part in ("img", "hdr")]
    return (*pair, *filter(Path.exists, [path.with_name(_PAIR.sub(".mat", path.name))]))


def describe_image(path: Path, image: Any, shape: tuple[int, ...]) -> Header:
    """Interpret the header of a nibabel image, whose ``shape`` has at least three axes."""
    header, is_nifti = image.header, isinstance(image, nib.Nifti1Pair)
    text = header["descrip"].item().decode("latin-1")
    # Without a code, nibabel would discard the affine that this app's own output holds.
    affine = np.array(
        header.get_sform() if is_nifti and text == UNORIENTED else image.affine, float
    )
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-15:
        raise BadDataError(f"{path} has a singular or non-finite affine. Fix its sform or qform.")
    oriented = _forms_agree(header) if is_nifti else _has_spm_matrix(path)
    grid = Grid(shape[:3], affine, oriented)
    step = _repetition_time(header) if is_nifti else 0.0
    return Header(path, grid, math.prod(shape[3:]), step, *_statistic(header, text))


def check_orientation(what: Path | str, grid: AnyGrid) -> None:
    """Warn of an image whose left and right cannot be told."""
    if not grid.oriented:
        warn(
            f"LEFT AND RIGHT ARE UNKNOWN in {what}: there is no qform or sform, or the two "
            "disagree. Results may be mirrored. Set the orientation from the scanner's files."
        )


def _forms_agree(header: Any) -> bool:
    """Whether there is a form, and no second one that is its mirror image or faces about."""
    if not (header["sform_code"] and header["qform_code"]):
        return bool(header["sform_code"] or header["qform_code"])
    try:
        sform, qform = header.get_sform()[:3, :3], header.get_qform()[:3, :3]
    except (ValueError, nib.spatialimages.HeaderDataError):  # no rotation, so no rival claim
        return True
    return not (np.linalg.det(sform) * np.linalg.det(qform) < 0 or sform[0] @ qform[0] < 0)


def _has_spm_matrix(path: Path) -> bool:
    """Analyze 7.5 has no orientation. SPM2's ``mat`` includes the flip, and SPM99's ``M`` not."""
    return any(name == "mat" for mat in image_files(path)[2:] for name, *_ in whosmat(mat))


def _repetition_time(header: Any) -> float:
    unit = nib.nifti1.unit_codes.label.get(int(header["xyzt_units"]) & 0x38)
    step = float(header["pixdim"][4]) * _SECONDS.get(str(unit), 1.0)
    return step if header["dim"][0] > 3 and math.isfinite(step) else 0.0


def _statistic(header: Any, description: str) -> tuple[str | None, float | None]:
    if spm := re.match(r"SPM\{([TF])_\[([0-9]+(?:\.[0-9]*)?)", description):
        return ("t", float(spm[2])) if spm[1] == "T" else ("F", None)
    name = _INTENTS.get(int(header["intent_code"])) if "intent_code" in header else None
    return name, float(header["intent_p1"]) if name == "t" and header["intent_p1"] > 0 else None
