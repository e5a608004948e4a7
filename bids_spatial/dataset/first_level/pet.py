"""Reduce the runs of a preprocessed PET scan, static or dynamic, to one map of uptake."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bids_spatial.dataset.atlases.brain import own_brain
from bids_spatial.dataset.first_level.pet_frames import choose_frames, standard_units
from bids_spatial.dataset.first_level.runs import check_same_voxels, common_mask
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.headers import check_orientation
from bids_spatial.dataset.io.images import iter_volumes, read_header, read_voxels, voxel_grid
from bids_spatial.dataset.io.kinds import check_mask
from bids_spatial.dataset.layout.spaces import check_space, is_native, template_name
from bids_spatial.entities import parse_name, some
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import Grid
from bids_spatial.options import Options
from bids_spatial.options.pet import PetOptions

CONTRAST = "uptake"
"""The ``contrast`` entity of maps made from PET."""
RATIO = "ratio"
"""The units of uptake that has been divided by a reference."""
_MIN_OVERLAP = 0.25  # of the reference region with the data, as for an atlas


def read_uptake(
    runs: Sequence[SourceFile], options: PetOptions, *, is_copied: bool = False
) -> tuple[np.ndarray, Grid]:
    """Give the runs' mean over time, as a 3-D map that is NaN outside the mask and without data.

    The runs carry their sidecars' content and their masks. Frames are read one at a time.
    A map that ``is_copied`` into the results may not show a face.
    """
    weights = choose_frames(runs, options).weights
    check_same_voxels(headers := [read_header(run.path) for run in runs])
    total, path = sum(each.sum() for each in weights), runs[0].path
    grid = voxel_grid(path, headers[0].grid)
    uptake, valid, masks = np.zeros(grid.shape), np.ones(grid.shape, bool), []
    for run, header, own in zip(runs, headers, weights, strict=True):
        if own.any():
            part = np.zeros(header.grid.shape)
            for weight, frame in zip(own / total, iter_volumes(run.path), strict=True):
                if weight:
                    _check_frame(run, frame, may_be_blank=not part.any())
                    part += weight * np.where(np.isfinite(frame), frame, np.nan)
            uptake += (part := header.grid.resample(part, grid))
            valid &= np.isfinite(part) & (part != 0)
            masks.append(run.mask)
    brain = common_mask(masks, grid)
    inside = valid if brain is None else valid & brain
    if not inside.any():
        raise BadDataError(f"{path} holds only zeros and NaN. Preprocess it again.")
    if options.pet_reference is not None:
        uptake /= _reference_level(np.where(valid, uptake, 0), grid, runs[0], brain, options)
    inside = own_brain(inside, grid, runs[0], lambda: uptake, is_copied and brain is None)
    return np.where(inside, uptake, np.nan).astype(np.float32), grid


def table_scaling(options: Options) -> PetOptions | None:
    """Give the options by which the images of a table of maps are scaled, if they are."""
    return options.pet if options.selection.maps_table and options.pet.pet_reference else None


def scale_listed(
    values: np.ndarray,
    grid: AnyGrid,
    image: SourceFile,
    brain: np.ndarray | None,
    options: PetOptions,
) -> np.ndarray:
    """Divide an image of a table of maps by its mean in the reference region."""
    held = values[np.isfinite(values)]
    # Reconstruction leaves small negative values in the air, which weigh little.
    if image.entities["stat"] != "effect" or held.sum() < 0.5 * np.abs(held).sum():
        raise BadDataError(
            f"--pet-reference scales images of uptake, and {image.path} holds a difference or a "
            "statistic. Leave the flag out, or list only the scans themselves, under effect."
        )
    return values / _reference_level(values, voxel_grid(image.path, grid), image, brain, options)


def _reference_level(
    uptake: np.ndarray, grid: Grid, image: SourceFile, brain: np.ndarray | None, options: PetOptions
) -> float:
    valid = np.isfinite(uptake) & (uptake != 0)
    region = reference_region(options, image, grid, valid)
    if region is None:
        # Without a brain mask, an eighth of the mean keeps the air out, as it does in SPM.
        region = valid & (uptake > uptake[valid].mean() / 8 if brain is None else brain)
    if not (region.any() and (level := uptake[region].mean(dtype=float)) > 0):
        raise BadDataError(
            f"{image.path} has no uptake in the reference region. Check --pet-reference."
        )
    return float(level)


def settings_of(options: PetOptions) -> dict[str, Any]:
    """Give the settings of a step that reads uptake, with the reference image as a path."""
    return {**options.settings(), "pet_reference": options.reference_image or options.pet_reference}


def _check_frame(run: SourceFile, frame: np.ndarray, may_be_blank: bool) -> None:
    """Frames are empty until the tracer arrives. A later one would lower the mean unnoticed."""
    if not (may_be_blank or np.any(np.isfinite(frame) & (frame != 0))):
        raise BadDataError(
            f"{run.path} has a blank frame after the tracer has arrived. Reconstruct it again, "
            "or choose a --pet-window without it."
        )


def reference_region(
    options: PetOptions, image: SourceFile, grid: Grid, valid: np.ndarray | None = None
) -> np.ndarray | None:
    """Give the 3-D reference region among an image's ``valid`` voxels, if a file marks one."""
    if (path := options.reference_image) is None:
        return None
    volume, own = read_voxels(path)
    check_orientation(path, own)
    check_space(path, own, template_name(image.entities), grid)
    owner = parse_name(path.name)[0].get("sub")
    if is_native(image.entities) and owner not in (None, image.entities["sub"]):
        raise BadDataError(
            f"{path} is of sub-{owner}, and {image.path.name} is in its own subject's space. "
            "Run each subject with its own --pet-reference."
        )
    check_mask(path, volume)
    marked = _marked(np.nan_to_num(volume, posinf=0, neginf=0), options)
    region = own.resample(marked, grid) & (True if valid is None else valid)
    whole = marked.sum() * np.prod(own.voxel_size) / np.prod(grid.voxel_size)
    if region.sum() <= _MIN_OVERLAP * min(whole, region.size if valid is None else valid.sum()):
        raise BadDataError(
            f"{path} barely overlaps the data: it marks {region.sum():,} voxels of "
            f"{image.path.name} as the reference region. Check its space, and "
            "--pet-reference-labels."
        )
    return region


def _marked(volume: np.ndarray, options: PetOptions) -> np.ndarray:
    path, labels, whole = options.reference_image, options.pet_reference_labels, np.rint(volume)
    if np.abs(volume - whole).max() > 0.01:
        if labels:
            raise BadDataError(
                f"{path} is not a label image, so --pet-reference-labels cannot pick from it. "
                "If it was resampled, do so again by nearest neighbour."
            )
        warn(
            f"The reference region {path} has soft edges. Its voxels of at least half its "
            f"maximum, {volume.max() / 2:.3g}, are used."
        )
        return volume >= volume.max() / 2
    present = np.unique(whole[whole > 0])
    if absent := set(labels) - {0, *present.tolist()}:
        raise BadDataError(
            f"{path} has no voxel of the labels {some(map(str, absent))}. Check "
            "--pet-reference-labels against its table."
        )
    if not labels and present.size > 1:
        raise BadDataError(
            f"{path} has {present.size} values above 0, so it does not say which is the reference "
            "region. Choose among them with --pet-reference-labels, or give a binary mask."
        )
    return np.isin(whole, labels) if labels else whole > 0


def uptake_units(image: SourceFile, options: PetOptions) -> Any:
    """Name the units of `read_uptake`'s map."""
    units = image.metadata.get("Units", "arbitrary")
    return RATIO if options.pet_reference else standard_units(units)
