"""Small datasets of first-level maps, and the study that the group level makes of them."""

import json

import nibabel as nib
import numpy as np

from bids_spatial.api import maps as group_maps
from bids_spatial.api.masker import Masker
from bids_spatial.cli.parser import parse
from bids_spatial.dataset.group.design import GroupDesign
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.workflows.group.load import Loader
from bids_spatial.workflows.group.maps import find_subject_maps
from bids_spatial.workflows.group.plan import plan_studies
from bids_spatial.workflows.group.study import Study
from bids_spatial.workflows.runtime.context import Context

SHAPE = (10, 11, 9)
AFFINE = np.array([[3.0, 0, 0, -15], [0, 3, 0, -18], [0, 0, 3, -9], [0, 0, 0, 1]])
BRAIN = np.pad(np.ones((8, 9, 7), bool), 1)
SUBJECTS = ("01", "02", "03", "04", "05", "06")


class Maps:
    """A dataset at ``root``; ``values`` holds each map by (subject, session, contrast)."""

    def __init__(self, folder, subjects=SUBJECTS, sessions=("1", "2"), contrasts=("a",)):
        self.root, self.out = folder / "maps", folder / "out"
        self.root.mkdir(parents=True)
        description = {"Name": "maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        (self.root / "dataset_description.json").write_text(json.dumps(description))
        rng = np.random.default_rng(0)
        pattern = 2 * rng.normal(size=SHAPE)
        self.values = {}
        for key in ((s, t, c) for s in subjects for t in sessions for c in contrasts):
            self.values[key] = ((pattern + rng.normal(size=SHAPE)) * BRAIN).astype(np.float32)
            self.save(self.values[key], *key)

    def path(self, subject, session="1", contrast="a", space="MNI152NLin6Asym", extra=""):
        folders = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
        name = f"_task-t{extra}_space-{space}_contrast-{contrast}_stat-effect_statmap.nii.gz"
        return self.root.joinpath(*folders, "func", "_".join(folders) + name)

    def save(self, volume, *key, affine=AFFINE, **naming):
        path = self.path(*key, **naming)
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(volume, affine), path)
        return path

    def participants(self, labels=SUBJECTS, **columns):
        rows = [("participant_id", *columns), *zip(labels, *columns.values(), strict=True)]
        text = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        (self.root / "participants.tsv").write_text(text)

    def sessions(self, subject, text):
        (self.root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv").write_text(text)

    def command(self, *flags, level="group"):
        return [str(word) for word in (self.root, self.out, level, "--nprocs", 1, *flags)]

    def plans(self, *flags):
        self.context = Context.from_options(parse(self.command(*flags)))
        return plan_studies(find_subject_maps(self.context), self.context)

    def study(self, *flags):
        (plan,) = self.plans(*flags)
        return Loader(self.context).load(plan)


def build_study(values, domain, regions, sessions, entities, folder=None, settings=None, **design):
    """A study of arrays, whose subjects are numbered from 01."""
    subjects = tuple(f"{index + 1:02}" for index in range(len(values)))
    present, design = ~np.isnan(values[:, :, 0]), {"groups": None, "covariates": {}} | design
    design = GroupDesign(subjects, sessions, present, excluded={}, **design)
    files = {
        (sub, ses): SourceFile(
            folder / f"sub-{sub}" / f"sub-{sub}_ses-{ses}.nii",
            folder,
            {"sub": sub, "ses": ses, **entities, "stat": "effect", "datatype": "func"},
        )
        for sub, ses in (design.cells if folder else ())
    }
    masker = Masker(domain, space=entities.get("space"))
    maps = group_maps.Maps(values, group_maps.observations(subjects, sessions), masker)
    sources = tuple(file.path for file in files.values())
    return Study(entities, design, files, domain, regions, sources, settings or {}, maps)
