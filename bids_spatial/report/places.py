"""Clusters in anatomical words, and the main figure through them. Both reports use these."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.report import words
from bids_spatial.report.blocks import Figure, Rank, Viewer
from bids_spatial.report.figures import sections, viewer
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.slices import Brain, only

HEADERS = {"name": "Region at the peak", "regions": "Shares of the cluster"}

_MAX_CUTS = 3
_MIN_CUT_SHARE = 0.1  # of the first cluster's size, for another to get a row of its own
_AAL = {
    "Precentral": "precentral gyrus",
    "Frontal_Sup": "superior frontal gyrus",
    "Frontal_Sup_Orb": "orbital superior frontal gyrus",
    "Frontal_Mid": "middle frontal gyrus",
    "Frontal_Mid_Orb": "orbital middle frontal gyrus",
    "Frontal_Inf_Oper": "pars opercularis",
    "Frontal_Inf_Tri": "pars triangularis",
    "Frontal_Inf_Orb": "pars orbitalis",
    "Rolandic_Oper": "rolandic operculum",
    "Supp_Motor_Area": "supplementary motor area",
    "Olfactory": "olfactory cortex",
    "Frontal_Sup_Medial": "medial superior frontal gyrus",
    "Frontal_Med_Orb": "medial orbitofrontal cortex",
    "Rectus": "gyrus rectus",
    "Cingulum_Ant": "anterior cingulate gyrus",
    "Cingulum_Mid": "middle cingulate gyrus",
    "Cingulum_Post": "posterior cingulate gyrus",
    "ParaHippocampal": "parahippocampal gyrus",
    "Calcarine": "calcarine cortex",
    "Lingual": "lingual gyrus",
    "Occipital_Sup": "superior occipital gyrus",
    "Occipital_Mid": "middle occipital gyrus",
    "Occipital_Inf": "inferior occipital gyrus",
    "Fusiform": "fusiform gyrus",
    "Postcentral": "postcentral gyrus",
    "Parietal_Sup": "superior parietal lobule",
    "Parietal_Inf": "inferior parietal lobule",
    "SupraMarginal": "supramarginal gyrus",
    "Angular": "angular gyrus",
    "Paracentral_Lobule": "paracentral lobule",
    "Heschl": "Heschl's gyrus",
    "Temporal_Sup": "superior temporal gyrus",
    "Temporal_Pole_Sup": "superior temporal pole",
    "Temporal_Mid": "middle temporal gyrus",
    "Temporal_Pole_Mid": "middle temporal pole",
    "Temporal_Inf": "inferior temporal gyrus",
    "Cerebelum_Crus1": "cerebellar crus I",
    "Cerebelum_Crus2": "cerebellar crus II",
    **{
        f"Cerebelum_{number}": f"cerebellar lobule {roman}"
        for number, roman in zip(
            ("3", "4_5", "6", "7b", "8", "9", "10"),
            ("III", "IV-V", "VI", "VIIb", "VIII", "IX", "X"),
            strict=True,
        )
    },
    **{
        name: name.lower()
        for name in (
            "Insula", "Hippocampus", "Amygdala", "Cuneus", "Precuneus", "Caudate", "Putamen",
            "Pallidum", "Thalamus",
        )
    },
}  # fmt: skip


def region(name: str) -> str:
    """Spell one of AAL's names out. Any other stays as it is."""
    stem, _, side = name.rpartition("_")
    if stem in _AAL and side in ("L", "R"):
        return f"{'left' if side == 'L' else 'right'} {_AAL[stem]}"
    return name


def peak(row: Any) -> str:
    """Say where a cluster peaks, as in ``in the left insula, at (-36, 4, 0) mm``."""
    name = row.get("name")
    if pd.isna(name):
        return f"at {words.place(row)}"
    spelled = region(name)
    where = "in" if row.get("name_distance_mm", 0) == 0 else "near"
    return f"{where} {'the ' * (spelled != name)}{spelled}, at {words.place(row)}"


def for_table(clusters: pd.DataFrame) -> pd.DataFrame:
    """Mark the names of regions that a peak lies just outside of."""
    if "name_distance_mm" not in clusters:
        return clusters
    names = clusters["name"].astype(object)
    outside = names.notna() & (clusters["name_distance_mm"] != 0)
    return clusters.assign(name=names.mask(outside, "near " + names.astype(str)))


def credit(clusters: pd.DataFrame, atlas: str | None) -> str:
    """Say where a table's names are from, or why it has none."""
    if clusters["name"].isna().all() and atlas is None:
        return (
            " Clusters have no names, which need an MNI space, --atlas, or in T1w space either "
            "fMRIPrep's desc-aparcaseg_dseg or FreeSurfer's aparc+aseg.mgz."
        )
    known = {
        "AAL": "the AAL atlas (Tzourio-Mazoyer et al., 2002)",
        "aparc+aseg": "the subject's own segmentation (Desikan et al., 2006)",
    }
    return f" Names are from {known.get(atlas, atlas)}." if atlas else ""


def main_figure(
    title: str,
    shown: str,
    outlined: str,
    brain: Brain,
    read: Callable[[], tuple[np.ndarray, np.ndarray]],
    clusters: pd.DataFrame,
    rank: Rank = Rank.MAIN,
    max_cuts: int = _MAX_CUTS,
) -> Figure:
    """Cut through the first few ``clusters``, or else through the map's peak.

    ``read`` gives the volume of the values that are ``shown``, and of what is ``outlined``.
    """

    def draw() -> Any:
        values, result = read()
        cuts = [sections.Cut("The strongest value", brain.peak(values))]
        if len(clusters):
            large = clusters[clusters["voxels"] >= _MIN_CUT_SHARE * clusters["voxels"].iloc[0]]
            cuts = [_cut(row) for _, row in large.head(max_cuts).iterrows()]
        if brain.lesion and not brain.is_thin:
            inside = brain.lesion.grid.to_mm(np.argwhere(brain.lesion.values))
            middle = np.linalg.norm(inside - inside.mean(axis=0), axis=1).argmin()
            cuts.append(sections.Cut("The lesion", inside[middle]))
        return sections.sections(brain, values, result, _scale(shown, values, result), cuts)

    caption = f"The {shown}, red where positive and blue where negative. "
    return Figure(title, caption + sections.caption(brain, outlined), draw, rank)


def explorer(
    shown: str,
    outlined: str,
    brain: Brain,
    read: Callable[[], tuple[np.ndarray, np.ndarray]],
    rank: Rank = Rank.SUPPORTING,
) -> Viewer:
    """Give the viewer of the same, which shows the whole map if nothing is outlined."""

    def draw() -> str:
        values, result = read()
        scale = _scale(shown, values, result)
        if not result.any():
            return viewer.viewer(brain, values, Scale.signed(shown, values))
        return viewer.viewer(brain, only(values, result), scale)

    caption = f"The {shown} in {outlined}, or everywhere if there are none. {viewer.CAPTION}"
    return Viewer("Explore the map", caption, draw, rank)


def _scale(label: str, values: np.ndarray, result: np.ndarray) -> Scale:
    scale = Scale.signed(label, values, values[result], quantile=0.99)
    return replace(scale, colours=sections.HOT_AND_COLD)


def _cut(row: pd.Series) -> sections.Cut:
    name = row.get("name")
    near = "near " * (row.get("name_distance_mm", 0) != 0)
    where = "" if pd.isna(name) else f": {near}{region(name)}"
    return sections.Cut(f"Cluster {row['cluster']}{where}", row[["x", "y", "z"]].to_numpy(float))
