"""A study on the fsaverage5 surface, laid out as by fMRIPrep."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from bids_spatial.dataset.atlases.meshes import FSAVERAGE5_VERTICES, place_on_meshes
from bids_spatial.entities import Entities
from bids_spatial.errors import UsageError
from bids_spatial.geometry.brainordinates import CIFTI, CORTICES, GIFTI, Brainordinates, Structure
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.surface import Surface
from bids_spatial.simulate import bold, files
from bids_spatial.simulate.noise import autoregress
from bids_spatial.simulate.settings import REPETITION_TIME, StudySettings, make_settings
from bids_spatial.simulate.truth import draw_participants, network_labels
from bids_spatial.surface_io.files import surface_bytes

SPACE = "fsaverage5"
_VOLUME_SETTINGS = {"pet", "voxel_size", "dummy_volumes"}
_SPACING = 3.0  # mm, between vertices and between voxels; the unit of noise_fwhm
_RADIUS = 14.0  # mm along the cortex
_CONDITION_SITES = ((40, -20, 55), (-40, -20, 55), (55, -20, 4), (-55, -20, 4))
_VISUAL_SITE, _INTERACTION_SITE = (-8, -88, 4), (-40, 30, 25)
_THALAMUS, _THALAMUS_RADIUS = (12, -18, 6), 10.0


@dataclass(frozen=True, eq=False)
class SurfaceTruth:
    """The known answers of a simulated surface study, in percent signal change.

    Attributes
    ----------
    mask : (elements,) bool over a file's values: left vertices, right vertices, then voxels
    regions, networks, interaction : (elements,) as in `Truth`
    activation : (conditions, elements)
    effects : (subjects, sessions, conditions, elements within the mask)
    """

    folder: Path
    subjects: tuple[str, ...]
    participants: pd.DataFrame
    mask: np.ndarray
    regions: np.ndarray
    networks: np.ndarray
    activation: np.ndarray
    interaction: np.ndarray
    effects: np.ndarray


def simulate_surface_study(
    folder: str | Path, *, surface: str = GIFTI, size: str = "small", **settings: Any
) -> SurfaceTruth:
    """Write preprocessed BOLD runs on fsaverage5, and return the truth.

    Parameters
    ----------
    surface : {"gifti", "cifti"}
        Pairs of ``func.gii``, or ``dtseries`` that also hold the voxels of two thalami.
    size, **settings
        As in `simulate_study`, without ``pet``, ``voxel_size`` and ``dummy_volumes``.

    Returns
    -------
    The truth, with one value for each vertex and voxel.

    Examples
    --------
    >>> from bids_spatial.simulate import simulate_surface_study
    >>> truth = simulate_surface_study("cortex", size="tiny", subjects=1, sessions=0)
    """
    if surface not in (GIFTI, CIFTI):
        raise UsageError(f"surface must be gifti or cifti, not {surface!r}.")
    if unused := sorted(_VOLUME_SETTINGS & settings.keys()):
        raise UsageError(f"A surface study does not take: {', '.join(unused)}.")
    study, root = make_settings(size, settings), Path(folder)
    domain = _domain(surface)
    with files.new_dataset(root):
        truth = _plant(study, root, domain)
        files.describe_dataset(root)
        files.describe_dataset(root / "derivatives/fmriprep", pipeline="fMRIPrep")
        files.write_participants(root, truth.participants, study.session_labels)
        for run in bold.runs(study, truth.effects, truth.networks[domain.mask]):
            _write_run(study, root, run, domain)
        home = root / "sourcedata" / "truth"
        home.mkdir(parents=True)
        for name in ("mask", "regions", "networks", "activation", "interaction"):
            names: dict[int, str] | None = {} if name in ("regions", "networks") else None
            contents = surface_bytes(getattr(truth, name), domain.grid, name, names=names)
            gifti, cifti = ("func", "dscalar") if names is None else ("label", "dlabel")
            endings = [f"{cifti}.nii"] if surface == CIFTI else [f"{s}.{gifti}.gii" for s in "LR"]
            for ending, content in zip(endings, contents, strict=True):
                (home / f"{name}.{ending}").write_bytes(content)
    return truth


def _domain(surface: str) -> Surface:
    whole = Brainordinates.of_hemispheres([FSAVERAGE5_VERTICES] * 2)
    grid = place_on_meshes(whole, SPACE, ())[0]
    assert isinstance(grid, Brainordinates)
    cortex = grid.whole_brain
    if surface == GIFTI:
        return Surface(cortex, grid)
    affine = np.diag([-_SPACING, _SPACING, _SPACING, 1])
    affine[:3, 3] = 90, -126, -72
    volume = Grid((61, 73, 61), affine)
    indices = np.argwhere(np.ones(volume.shape))
    parts = [Structure(CORTICES[n], grid.index[cortex & (grid.part == n)]) for n in (0, 1)]
    # Right first, so that the file's order is that of the truth's arrays.
    for name, sign in (("THALAMUS_RIGHT", 1), ("THALAMUS_LEFT", -1)):
        offsets = volume.to_mm(indices) - np.multiply(_THALAMUS, (sign, 1, 1))
        parts.append(Structure(name, indices[np.linalg.norm(offsets, axis=1) < _THALAMUS_RADIUS]))
    grid = Brainordinates(CIFTI, tuple(parts), grid.vertex_counts, volume, grid.meshes)
    return Surface(np.ones(grid.shape, bool), grid)


def patch(domain: Surface, site: Any, radius: float = _RADIUS) -> np.ndarray:
    """(elements,) bool: those within ``radius`` mm along the edges from the nearest to a site."""
    points, lengths = domain.coordinates, domain.graph().adjacency.tocoo(copy=True)
    lengths.data = np.linalg.norm(points[lengths.row] - points[lengths.col], axis=1)
    centre = np.linalg.norm(points - site, axis=1).argmin()
    return csgraph.dijkstra(lengths, indices=centre, limit=radius) <= radius


def _noise(domain: Surface, maps: int, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    noise = domain.smooth(rng.standard_normal((maps, domain.size), np.float32), fwhm * _SPACING)
    return noise / noise.std()


def _plant(study: StudySettings, folder: Path, domain: Surface) -> SurfaceTruth:
    participants = draw_participants(study)
    regions = domain.parcellate(np.ones(domain.size, bool))
    common = patch(domain, _VISUAL_SITE) | (patch(domain, _THALAMUS, 6) & ~domain.on_cortex)
    sites = np.resize(_CONDITION_SITES, (max(1, len(study.conditions)), 3))
    activation = study.effect_size * np.array([common | patch(domain, site) for site in sites])
    interaction = 0.8 * study.effect_size * patch(domain, _INTERACTION_SITE)
    effects = np.empty((study.subjects, study.visits, *activation.shape), np.float32)
    for subject, condition in np.ndindex(study.subjects, len(activation)):
        rng = study.generator("effects", subject, condition)
        draws = rng.standard_normal((1 + study.visits, 1 + regions.max()))[:, regions]
        draws += 0.5 * _noise(domain, len(draws), 2.0, rng)
        deviations = study.subject_sd * (draws[0] + 0.4 * draws[1:])
        effects[subject, :, condition] = activation[condition] + deviations
    patients = (participants["group"] == "patient").to_numpy()
    effects[patients, :, 0] += np.linspace(0, 1, study.visits)[:, None] * interaction
    maps = regions, network_labels(domain.coordinates), activation, interaction
    regions, networks, activation, interaction = map(domain.unmask, maps)
    people = folder, study.subject_labels, participants
    return SurfaceTruth(*people, domain.mask, regions, networks, activation, interaction, effects)


def _write_run(study: StudySettings, root: Path, run: bold.Run, domain: Surface) -> None:
    noise = _noise(domain, study.volumes, study.noise_fwhm, run.rng)
    percent = run.signal + study.noise_sd * autoregress(noise, study.autocorrelation)
    series, sidecar = domain.unmask(np.rint(1000 + 10 * percent)), files.write_events(root, run)
    contents = surface_bytes(series, domain.grid, "bold", repetition_time=REPETITION_TIME)
    sides: list[Entities] = [{}] if len(contents) == 1 else [{"hemi": "L"}, {"hemi": "R"}]
    for side, content in zip(sides, contents, strict=True):
        entities = {**run.entities, **side, "space": SPACE}
        ending = "bold.func.gii" if side else "bold.dtseries.nii"
        path = files.bids_path(root / "derivatives/fmriprep", "func", entities, ending)
        path.write_bytes(content)
        files.write_sidecar(path, sidecar)
