"""A subject's structural images in the space of a scan: T1w, aparc+aseg and masks."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_spatial.dataset.io.files import read_bytes
from bids_spatial.dataset.io.images import read_header, read_voxels, voxel_grid
from bids_spatial.dataset.io.kinds import check_mask
from bids_spatial.dataset.layout.spaces import check_space, reference_of
from bids_spatial.entities import Entities, parse_name
from bids_spatial.errors import BadDataError, UsageError, UserError, warn
from bids_spatial.geometry.anatomy import cluster_distances
from bids_spatial.geometry.domain import AnyGrid, Domain, require_volume
from bids_spatial.geometry.extraction import litres
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume
from bids_spatial.options.patient import PatientOptions

_MAX_LESION = 0.8  # litres; a whole hemisphere has less
_MAX_LESION_SHARE = 0.75  # of the analysed voxels
_INVERTED = "A lesion mask is zero outside the lesion. If it is a cost-function mask, invert it."
_MAX_LESION_GAP = 20  # mm; only decides whether to warn


@dataclass(frozen=True)
class Structural:
    """The files that there are."""

    t1w: Path | None = None
    segmentation: Path | None = None
    lesion: Path | None = None
    brain: Path | None = None


def find_structural(
    image: Path, entities: Entities, grid: AnyGrid, options: PatientOptions, alone: bool
) -> Structural:
    """Check the files that the user gave, and look for the others beside a scan's ``image``.

    Unless the subject is ``alone`` in the command, a given file must say whose it is.
    """
    given = {"--anat": options.anat, "--lesion-mask": options.lesion_mask}
    if not isinstance(grid, Grid):
        for flag in (flag for flag, path in given.items() if path):
            require_volume(grid, flag, "Choose a volume with --space.", UsageError)
        return Structural()
    t1w, lesion = (
        path and _given(flag, path, entities, grid, alone) for flag, path in given.items()
    )
    if lesion:
        read_lesion(lesion)
    folder = next((p for p in image.parents if p.name == f"sub-{entities['sub']}"), None)
    t1w = t1w or _derived(folder, "desc-preproc_T1w", entities)
    segmentation = _derived(folder, "desc-aparcaseg_dseg", entities) or _recon_all(folder, entities)
    brain = t1w and _derived(folder, "desc-brain_mask", entities, within="anat/")
    return Structural(t1w, segmentation, lesion, brain)


def read_lesion(path: Path) -> Volume:
    """Read a lesion on its own grid."""
    return as_lesion(path, *read_voxels(path))


def as_lesion(path: Path | str, values: np.ndarray, grid: Grid) -> Volume:
    """Give the voxels that an image marks. Soft edges count from half the largest value."""
    check_mask(path, values)
    values = np.nan_to_num(np.asarray(values, np.float32), posinf=0, neginf=0)
    if values.max() <= 0:
        raise BadDataError(f"{path} marks no voxel. A lesion mask is above zero in the lesion.")
    is_labels = np.array_equal(values, np.rint(values)) and len(np.unique(values)) < 20
    inside = values > 0 if is_labels else values >= values.max() / 2
    if (size := litres(inside, grid)) > _MAX_LESION:
        raise BadDataError(f"{path} marks {size:.1f} litres, most of a brain or more. {_INVERTED}")
    return Volume(inside, grid)


def _given(flag: str, pattern: Path, entities: Entities, grid: Grid, alone: bool) -> Path:
    labels = {"{subject}": entities["sub"], "{session}": entities.get("ses", "")}
    text = str(pattern)
    for placeholder, label in labels.items():
        text = text.replace(placeholder, label)
    path = Path(text)
    own = parse_name(path.name)[0]
    if own.get("sub", entities["sub"]) != entities["sub"] or (
        not alone and "{subject}" not in str(pattern)
    ):
        raise UsageError(
            f"{flag} {pattern} is one subject's image, but would serve sub-{entities['sub']}. "
            "Choose that subject with --participant-label, or write {subject} in the path."
        )
    other = voxel_grid(path, read_header(path, single=True).grid)
    check_place(path, other, entities.get("space"), grid)
    return path


def check_place(path: Path, own: Grid, space: str | None, grid: Grid) -> None:
    """Refuse an image that cannot be in the space of the data, by its name or its position."""
    check_space(path, own, space, grid, exact=True)
    if not (own.oriented and grid.oriented):
        warn(f"{path.name} and the data may be mirror images, since an orientation is unknown.")
    low, high = np.array([own.bounds, grid.bounds]).swapaxes(0, 1)
    if (low.max(axis=0) > high.min(axis=0)).any():
        raise BadDataError(
            f"{path} ({own}) does not overlap the data ({grid}). Register it to them."
        )


def check_extent(path: Path, lesion: Volume, domain: Domain) -> None:
    """Refuse a lesion that fills both the analysed voxels and much of its own image.

    A small mask may well lie within a stroke, which fills little of an image of the head.
    """
    share = lesion.grid.sample(lesion.mask, domain.coordinates).mean()
    if share > _MAX_LESION_SHARE and lesion.mask.mean() > 1 - _MAX_LESION_SHARE:
        raise BadDataError(f"{path} covers {share:.0%} of the analysed voxels. {_INVERTED}")


def warn_if_far(path: Path, lesion: Volume, domain: Domain) -> None:
    """Warn of a lesion that no analysed voxel is near."""
    gap = cluster_distances(np.ones(lesion.size, int), lesion, domain.coordinates).item()
    if gap > _MAX_LESION_GAP:
        warn(
            f"The lesion in {path.name} lies {gap:.0f} mm from the nearest analysed voxel, so "
            "nothing is known of the activation around it. Check that it is in the data's space."
        )


def _derived(folder: Path | None, ending: str, entities: Entities, within: str = "") -> Path | None:
    """Find the scan's session's image, or else the subject's. An unfetched one is passed over."""
    if folder is None or "space" not in entities:
        return None
    candidates = []
    for path in sorted(folder.glob(f"**/{within}*_{ending}.nii*")):
        own = parse_name(path.name)[0]
        same_cohort = own.get("cohort") == entities.get("cohort")
        in_session = own.get("ses") in (None, entities.get("ses"))
        # Another session's anatomy is aligned only if it is the subject's one reference.
        if (
            reference_of(own.get("space")) == reference_of(entities["space"])
            and same_cohort
            and ("task" not in own or "space" in own)
        ):
            candidates.append(((not in_session, "task" in own, "ses" not in own), path))
    sessions = {parse_name(path.name)[0].get("ses") for _, path in candidates}
    for (elsewhere, *_), path in sorted(candidates):
        with suppress(UserError):
            if not elsewhere or len(sessions) == 1:
                return read_header(path, single=True).path
    return None


def _recon_all(folder: Path | None, entities: Entities) -> Path | None:
    """Find FreeSurfer's own aparc+aseg, for fMRIPrep 23.2 to 25.1, which wrote no copy of it."""
    if folder is None or reference_of(entities.get("space", "native")) != "T1w":
        return None
    homes = (folder.parent / "sourcedata", folder.parent.parent)
    paths = (home / "freesurfer" / folder.name / "mri" / "aparc+aseg.mgz" for home in homes)
    moves = folder.glob("**/anat/*_from-fsnative_to-T1w_mode-image_xfm.txt")
    for path in filter(Path.exists, paths):
        with suppress(UserError):
            return read_header(path, single=True).path if all(map(_is_still, moves)) else None
    return None


def _is_still(transform: Path) -> bool:
    """Whether an ITK transform moves no part of a head by much over a millimetre.

    It does if FreeSurfer was run apart, on another image.
    """
    found = re.search(rb"^Parameters:(.*)", read_bytes(transform), re.MULTILINE)
    numbers = np.array(re.findall(rb"[-+]?[0-9.]+(?:e[-+]?[0-9]+)?", found[1] if found else b""))
    limits = [0.01] * 9 + [1] * 3
    return numbers.size == 12 and bool(
        (np.abs(numbers.astype(float) - np.eye(4, 3).ravel()) < limits).all()
    )
