"""Smooth a fine acquisition with the help of a coarse one of the same task."""

from collections.abc import Sequence

import numpy as np

from bids_spatial.dataset.first_level.resolutions import read_pair
from bids_spatial.dataset.io.images import read_header, voxel_grid
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.volume import Volume
from bids_spatial.options.smoothing import SmoothingOptions
from bids_spatial.workflows.participant.maps import SubjectMap
from bids_spatial.workflows.participant.smoothing.results import write_fit
from bids_spatial.workflows.participant.smoothing.steps import fit_maps, group_by, prepare_step
from bids_spatial.workflows.runtime.context import Context

_MIN_VOLUME_RATIO = 1.05  # beyond the rounding of voxel sizes in headers


def group(maps: Sequence[SubjectMap], options: SmoothingOptions) -> list[list[SubjectMap]]:
    """Gather the acquisitions of each contrast that are in one space."""
    return group_by(maps, "acq", "rec")


def skip_reason(maps: Sequence[SubjectMap], options: SmoothingOptions) -> str | None:
    """Say why the maps make no pair."""
    if len(maps) > 1:
        return None
    return (
        "it needs two acquisitions, a coarse and a fine one, whose names differ only in acq or "
        "rec. Give them the same session, task, space and contrast"
    )


def smooth_group(method: str, maps: Sequence[SubjectMap], context: Context) -> None:
    """Write the results under the name of the fine map."""
    coarse, fine = _coarse_and_fine(maps, context.options.smoothing.coarse_acq)
    step = prepare_step(method, fine, context, [fine.path, fine.mask, coarse.path, coarse.mask])
    if step.is_current():
        return
    with step:
        values, mask, grid = read_pair(coarse.path, coarse.mask, fine.path, fine.mask)
        step.metadata["CoarseMap"] = coarse.path.name
        fit = fit_maps(step, values[:, mask], Volume(mask, grid), context)
        write_fit(step, fit, fine, context.options, coarse=coarse.path.name)


def _coarse_and_fine(maps: Sequence[SubjectMap], label: str | None) -> Sequence[SubjectMap]:
    names = f"{', '.join(each.path.name for each in maps)} in {maps[0].path.parent}"
    if len(maps) > 2:
        raise BadDataError(
            f"svc takes two acquisitions, but there are {len(maps)}: {names}. "
            "Choose two with --bids-filter-file."
        )
    if label is not None:
        named = [each.entities.get("acq") == label.removeprefix("acq-") for each in maps]
        if sum(named) != 1:
            raise BadDataError(f"--coarse-acq {label} must name exactly one of {names}.")
        return maps if named[0] else maps[::-1]
    volumes = [
        np.prod(voxel_grid(each.path, read_header(each.path).grid).voxel_size) for each in maps
    ]
    if max(volumes) < _MIN_VOLUME_RATIO * min(volumes):
        raise BadDataError(
            f"{names} have voxels of one size, so svc cannot tell which was acquired coarsely. "
            "Name it with --coarse-acq."
        )
    return maps if volumes[0] > volumes[1] else maps[::-1]
