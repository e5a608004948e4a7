"""What to tell a user whose folder holds data, but none under a name that is read by default."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from bids_spatial.entities import parse_name

_MAX_FILES = 20_000  # enough to meet a subject's files, and quick on a network drive
_IMAGE = r"\.(nii|nii\.gz|img)$"
_TABLE = "List such maps in a table, and give it with --maps-table"
_FILTER = (
    'To use it, give --bids-filter-file a file that holds {{"{suffix}": {{"desc": "{desc}"}}}}'
)
# The first that matches any file wins, so maps come before the series that they were made from.
_SIGNS = (
    (rf"/(con|spmT)_[0-9]+{_IMAGE}", f"a map from SPM. {_TABLE}"),
    (rf"/(cope|zstat|tstat)[0-9]+{_IMAGE}", f"a map from FSL. {_TABLE}"),
    (
        r"/stats[^/]*(\+(tlrc|orig)\.HEAD|\.nii(\.gz)?)$",
        f"a bucket from AFNI. As NIfTI, name a volume as in stats.nii[go#0_Coef]. {_TABLE}",
    ),
    (
        rf"/subjects/sub-.*_pet{_IMAGE}",
        "PET from Clinica. List such images under effect in a table, and give it with --maps-table",
    ),
    (
        rf"_desc-\w*AROMA[^_/]*_bold{_IMAGE}",
        f"denoised by ICA-AROMA, and smoothed. {_FILTER}, with --confounds none",
    ),
    (
        r"_desc-denoised[^_/]*_bold(\.dtseries|\.func)?\.(nii|nii\.gz|gii)$",
        f"denoised, as by XCP-D, perhaps of task signal too. {_FILTER}, with --confounds none",
    ),
    (
        rf"_desc-(?!preproc_)[^_/]+_(bold|pet)(\.dtseries)?{_IMAGE}",
        f"not named desc-preproc. {_FILTER}",
    ),
    (r"\.p(tseries|conn)\.nii$", "parcellated. Give the dense series, which end in .dtseries.nii"),
    (
        rf"_statmap{_IMAGE}",
        f"not named stat-effect, stat-z or stat-t in a subject's folder. {_TABLE}",
    ),
    (
        r"_(desc-(coreg|hmc)_boldref\.nii|from-boldref_to-)",
        "from fMRIPrep at --level minimal or resampling, which write no preprocessed BOLD. Run it "
        "again with --level full, and give its output with --derivatives",
    ),
    (
        r"/(sub-|[^/]*prep)[^/]*\.(zip|tar|tar\.gz|tgz)$",
        "an archive. Unpack it, and give the folder that holds sub-* with --derivatives",
    ),
    (
        rf"/(filtered_func_data|s?wa?[ru]a?[^/]*){_IMAGE}",
        "preprocessed by FSL or SPM. Link such runs as sub-*/func/*_desc-preproc_bold.nii[.gz] "
        "in a folder for --derivatives, or give their first-level maps with --maps-table",
    ),
)


def advise(folders: Sequence[Path]) -> str | None:
    """Name a file that was seen in the folders, what it is, and how to use it."""
    seen = [(folder, name) for folder in folders for name in islice(_walk(folder), _MAX_FILES)]
    for pattern, advice in _SIGNS:
        for folder, name in seen:
            if re.search(pattern, name):
                path = folder / name.lstrip("/")
                entities, suffix, _ = parse_name(path.name)
                return f"{path} is {advice.format(suffix=suffix, desc=entities.get('desc'))}."
    return None


def _walk(folder: Path) -> Iterator[str]:
    """Yield the paths below a folder, each from its leading slash."""
    for parent, children, names in os.walk(folder):
        children[:] = sorted(c for c in children if not c.startswith((".", "sourcedata", "code")))
        relative = Path("/", Path(parent).relative_to(folder))
        yield from ((relative / name).as_posix() for name in sorted(names))
