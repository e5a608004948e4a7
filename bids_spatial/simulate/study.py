"""A raw BIDS dataset, with the derivatives that fMRIPrep and PETPrep would make of it."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.entities import Entities
from bids_spatial.simulate import bold, files, pet
from bids_spatial.simulate.files import bids_path, write_image
from bids_spatial.simulate.head import Head, make_head
from bids_spatial.simulate.settings import SPACE, StudySettings, make_settings
from bids_spatial.simulate.truth import Truth, plant

_FMRIPREP, _PETPREP = Path("derivatives/fmriprep"), Path("derivatives/petprep")


def simulate_study(folder: str | Path, *, size: str = "small", **settings: Any) -> Truth:
    """Write a study of two groups with known effects, and return the truth.

    The head is made in template space, so a raw image is a copy of the preprocessed one.

    Parameters
    ----------
    folder : str or Path
        A new or empty folder.
    size : {"tiny", "small", "full"}
        Sets ``subjects`` (6, 12, 20), ``voxel_size`` (12, 6, 3 mm) and ``volumes``
        (48, 100, 160), unless they are given.

    Other Parameters
    ----------------
    sessions : int or sequence of str, default 2
        A count or the labels; 0 leaves out the session level.
    runs : int, default 1
        Runs of each task in a session. File names have ``run`` where there are several.
    conditions : sequence of str, default ("left", "right")
        Conditions of the block design ``task-motor``; with none, that task is left out.
    rest : bool, default False
        Add ``task-rest``, with five networks.
    pet : {None, "static", "dynamic"}
        Add a PET scan to each session, which shows the effects of the first condition.
    dummy_volumes : int, default 0
        Volumes before the steady state: too bright, and flagged in the confounds.
    effect_size : float, default 1.5
        Height of the activations in percent. All planted effects scale with it; 0 gives a null.
    subject_sd : float, default 0.2
        Standard deviation of the regional subject effects that persist, in percent.
    noise_sd, noise_fwhm, autocorrelation : float, defaults 1, 1.3 and 0.3
        The noise's size in percent, its smoothness in voxels and its AR(1) coefficient.
    seed : int, default 0

    Returns
    -------
    `Truth`

    Examples
    --------
    >>> from bids_spatial.simulate import simulate_study
    >>> simulate_study("study", size="tiny", subjects=1).conditions
    ('left', 'right')
    """
    study = make_settings(size, settings)
    root = Path(folder)
    with files.new_dataset(root):
        head = make_head(study.voxel_size)
        truth = plant(study, root, head.mask, head.affine)
        if study.pet:
            uptake = pet.true_uptake(study, head, truth.effects[:, :, 0])
            truth = replace(truth, uptake=uptake, reference=head.cerebellum)
            _write_pet(study, head, root, uptake)
        if study.conditions or study.rest:
            _write_bold(study, head, truth)
        _write_anatomy(study, root)
        files.write_study_files(study, truth)
        files.describe_dataset(root)
    return truth


def _write_bold(study: StudySettings, head: Head, truth: Truth) -> None:
    root, prepared = truth.folder, truth.folder / _FMRIPREP
    files.describe_dataset(prepared, pipeline="fMRIPrep")
    for run in bold.runs(study, truth.effects, truth.networks[head.mask]):
        entities, sidecar = run.entities, files.write_events(root, run)
        series, confounds = bold.scan(study, head, run.signal, run.rng)
        raw = bids_path(root, "func", entities, "bold.nii.gz")
        write_image(raw, series, head.affine, sidecar=sidecar)
        _write_preprocessed(raw, prepared, entities, sidecar, head)
        reference = bids_path(prepared, "func", {**entities, "space": SPACE}, "boldref.nii.gz")
        write_image(reference, bold.mean_image(head), head.affine)
        table = bids_path(prepared, "func", {**entities, "desc": "confounds"}, "timeseries.tsv")
        files.write_table(table, confounds)
        files.write_sidecar(table, bold.CONFOUNDS_SIDECAR)


def _write_pet(study: StudySettings, head: Head, root: Path, uptake: np.ndarray) -> None:
    files.describe_dataset(root / _PETPREP, pipeline="PETPrep")
    sidecar = pet.sidecar(study)
    for subject, visit in np.ndindex(study.subjects, study.visits):
        entities = study.entities(subject, visit)
        rng = study.generator("pet", subject, visit)
        frames = pet.scan(study, head, uptake[subject, visit], rng)
        raw = bids_path(root, "pet", entities, "pet.nii.gz")
        write_image(raw, frames, head.affine, sidecar=sidecar)
        _write_preprocessed(raw, root / _PETPREP, entities, sidecar, head)


def _write_preprocessed(
    raw: Path, prepared: Path, entities: Entities, sidecar: dict[str, Any], head: Head
) -> None:
    """Copy a raw image to its preprocessed name, and put a brain mask beside it."""
    datatype, ending = raw.parent.name, raw.name.rpartition("_")[2]
    spatial = {**entities, "space": SPACE}
    image = bids_path(prepared, datatype, {**spatial, "desc": "preproc"}, ending)
    shutil.copyfile(raw, image)
    files.write_sidecar(image, {**sidecar, "SkullStripped": False})
    mask = bids_path(prepared, datatype, {**spatial, "desc": "brain"}, "mask.nii.gz")
    write_image(mask, head.mask, head.affine, sidecar={"Type": "Brain"})


def _write_anatomy(study: StudySettings, root: Path) -> None:
    """Give everyone the same T1-weighted image, finer than the functional ones."""
    head = make_head(max(2.0, study.voxel_size / 2))
    image = head.image(grey=110, white=180, fluid=30, scalp=150).astype(np.uint8)
    pipeline = _FMRIPREP if study.conditions or study.rest else _PETPREP
    for subject, label in enumerate(study.subject_labels):
        raw = bids_path(root, "anat", study.entities(subject, 0), "T1w.nii.gz")
        write_image(raw, image, head.affine)
        _write_preprocessed(raw, root / pipeline, {"sub": label}, {}, head)
