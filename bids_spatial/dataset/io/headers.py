"""What NIfTI, Analyze and MGH headers say, and how far they can be believed."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.io import whosmat

from bids_spatial.dataset.io.kinds import Content, contents_of
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import UNORIENTED, Grid
from bids_spatial.surface_io.hemispheres import hemisphere_files
from bids_spatial.surface_io.overlays import overlay_files, overlay_vertices

_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$")


@dataclass(frozen=True)
class Header:
    """What is known of an image without reading its voxels.

    Attributes
    ----------
    repetition_time : the header's claim in seconds, 0 if it makes none; it is often wrong
    contents : what each volume holds, so far as the header and the name tell
    chosen : the volume that was asked for, if one was
    label_tables : the names of labels that a CIFTI file, or each side of a GIFTI pair, holds
    """

    path: Path
    grid: AnyGrid
    volumes: int
    repetition_time: float
    contents: Sequence[Content]
    label_tables: Sequence[Mapping[int, str]] = ()
    chosen: int | None = None

    @property
    def content(self) -> Content:
        """What the chosen volume holds, or else the first."""
        return self.contents[self.chosen or 0]


def image_files(path: Path) -> tuple[Path, ...]:
    """Give the files that make up an image: one, a pair and the .mat that SPM may add."""
    if path.suffix == ".gii":
        return hemisphere_files(path)
    if overlay_vertices(path):
        return overlay_files(path)
    if not _PAIR.search(path.name):
        return (path,)
    pair = [path.with_name(_PAIR.sub(rf".{part}\2", path.name)) for part in ("img", "hdr")]
    return (*pair, *filter(Path.exists, [path.with_name(_PAIR.sub(".mat", path.name))]))


def describe_image(path: Path, image: Any, shape: tuple[int, ...]) -> Header:
    """Interpret the header of a nibabel image, whose ``shape`` has at least three axes."""
    header, is_nifti = image.header, isinstance(image, nib.Nifti1Pair)
    fields = header if isinstance(image, nib.AnalyzeImage) else None
    text = header["descrip"].item().decode("latin-1") if is_nifti else ""
    # Without a code, nibabel would discard the affine that this app's own output holds.
    affine = np.array(
        header.get_sform() if is_nifti and text == UNORIENTED else image.affine, float
    )
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-15:
        raise BadDataError(f"{path} has a singular or non-finite affine. Fix its sform or qform.")
    oriented = _forms_agree(header) if is_nifti else fields is None or _has_spm_matrix(path)
    grid = Grid(shape[:3], affine, oriented)
    step = _repetition_time(header) if is_nifti else 0.0
    volumes = math.prod(shape[3:])
    return Header(path, grid, volumes, step, contents_of(path.name, volumes, fields))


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
