"""How an output's name is built. The outputs themselves are declared in `outputs`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath, PurePosixPath

import pandas as pd

from bids_spatial.entities import Entities, format_entities, parse_name, surface_format, without

SURFACE_COLUMNS = {
    "structure": "The hemisphere's cortex, or the subcortical structure",
    "area_mm2": "Size on the midthickness mesh; n/a for voxels, as volume_mm3 is for vertices",
    "vertex": "The peak's vertex, from 0. Its x, y and z are those of the mesh, which on a "
    "subject's own mesh are in T1w space",
}
# Of values and of labels.
_SURFACE_EXTENSIONS = {
    "cifti": (".dscalar.nii", ".dlabel.nii"),
    "gifti": (".func.gii", ".label.gii"),
}


@dataclass(frozen=True)
class Output:
    """A kind of file. ``columns`` describes those of a table, for its sidecar."""

    suffix: str
    extension: str
    description: str
    desc: str | None = None
    stat: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)

    @property
    def is_p_value(self) -> bool:
        """Whether it is a map of p or q, which readers compare with round numbers."""
        return bool(re.fullmatch("[pq](fwe|fdr|tfce|cluster|adjusted)?", self.stat or ""))

    def with_desc(self, desc: str) -> "Output":
        """The same kind of file from another method."""
        return replace(self, desc=desc)

    def path(self, entities: Entities) -> PurePosixPath:
        """Give the place in the tree. The output's own ``desc`` and ``stat`` replace any given."""
        named, extension = {**entities, "desc": self.desc, "stat": self.stat}, self.extension
        if extension == ".nii.gz" and (kind := entities.get("format")):
            extension = _SURFACE_EXTENSIONS[kind][self.suffix == "dseg"]
            if kind == "gifti":  # the left file stands for the pair
                named.setdefault("hemi", "L")
        stem = format_entities({key: value for key, value in named.items() if value})
        return folder(entities) / f"{stem}_{self.suffix}{extension}".lstrip("_")

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give a table's declared columns, and then those that only surfaces have."""
        return table[[*self.columns, *(name for name in SURFACE_COLUMNS if name in table)]]

    def entities_of(self, path: PurePath) -> dict[str, str] | None:
        """Undo `path` for a file's place in the tree. None if it is not of this kind."""
        entities = without(parse_name(path.name)[0], "desc", "stat")
        if "sub" in entities:
            entities["datatype"] = path.parent.name
        if kind := surface_format(path.name):
            entities = without(entities, "hemi") | {"format": kind}
        return entities if self.path(entities).parts == path.parts else None


def statmap(stat: str, description: str, desc: str | None = None) -> Output:
    """Declare a ``*_stat-<stat>[_desc-<desc>]_statmap.nii.gz``."""
    return Output("statmap", ".nii.gz", description, desc=desc, stat=stat)


def folder(entities: Entities) -> PurePosixPath:
    """Give ``sub-<label>/[ses-<label>/]<datatype>``, or ``group`` where there is no subject."""
    if "sub" not in entities:
        return PurePosixPath("group")
    session = f"ses-{entities['ses']}" if entities.get("ses") else ""
    return PurePosixPath(f"sub-{entities['sub']}", session, entities.get("datatype", "func"))


def sidecar_name(name: str) -> str:
    """Give the name of a file's JSON sidecar."""
    return name.partition(".")[0] + ".json"
