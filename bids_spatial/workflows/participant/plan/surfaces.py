"""What data on a surface need beyond volumes: a mesh, and methods that can run there."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_spatial.dataset.atlases.meshes import has_own_mesh, place_on_meshes
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import place, read_header
from bids_spatial.errors import MissingInputError, UsageError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import NIFTI
from bids_spatial.options import Options
from bids_spatial.workflows.participant.plan.bold import BoldPlan
from bids_spatial.workflows.runtime.checks import Checks

_VOLUMETRIC = {"foci": "its foci are Gaussians in 3-D", "svc": "it pairs two sizes of voxel"}


def find_meshes(
    image: SourceFile, grid: AnyGrid, options: Options, checks: Checks
) -> tuple[AnyGrid, tuple[Path, ...]]:
    """Give an image's grid on its meshes, and their files."""
    space, given = image.entities.get("space"), options.selection.mesh
    grid, files = place_on_meshes(grid, space, given, image, fetch=not options.execution.dry_run)
    if has_own_mesh(grid, space):
        files += _template_for_names(grid, space, options)
    if grid.has_vertices:
        sources = dict.fromkeys(mesh.source for mesh in grid.meshes if mesh)
        checks.lines.append(f"  mesh: {', '.join(sources) or 'yet to be downloaded'}")
    return grid, files


def _template_for_names(grid: AnyGrid, space: str | None, options: Options) -> tuple[Path, ...]:
    """Fetch the template's mesh too, since clusters are named where they lie on that."""
    bare = grid.with_meshes((None, None))
    try:
        return place_on_meshes(bare, space, (), fetch=not options.execution.dry_run)[1]
    except MissingInputError as error:
        warn(
            "Without the template's mesh, clusters are named only by --atlas, and there is no "
            f"laterality index. {str(error).partition(' Give ')[0]}"
        )
        return ()


def with_meshes(plan: BoldPlan, options: Options, checks: Checks) -> BoldPlan:
    """Put a scan's runs on their meshes, if they are on a surface."""
    if runs := plan.scan.runs:
        with checks.attempt():
            grid, files = find_meshes(runs[0].image, plan.scan.grid, options, checks)
            if grid is not plan.scan.grid:
                runs = tuple(
                    replace(r, header=replace(r.header, grid=grid), sources=r.sources + files)
                    for r in runs
                )
    return replace(plan, scan=replace(plan.scan, runs=runs))


def check_atlas_fits(atlas: Path, grid: AnyGrid) -> None:
    """Refuse an atlas on another mesh than the data, or a volume for a surface and vice versa."""
    own = read_header(atlas).grid
    if own.has_vertices or grid.has_vertices:  # voxels always fit one another
        place(atlas, np.zeros(own.shape, bool), own, grid)


def check_surface_options(grids: Sequence[AnyGrid], options: Options) -> None:
    """Refuse what is volumetric by nature."""
    surfaces = [grid for grid in grids if grid.format != NIFTI]
    for method, reason in _VOLUMETRIC.items():
        if surfaces and method in options.smoothing.methods:
            raise UsageError(
                f"--smoother {method} needs NIfTI volumes, since {reason}, and the data are "
                f"{surfaces[0]}. Choose another smoother, or a volume with --space."
            )
