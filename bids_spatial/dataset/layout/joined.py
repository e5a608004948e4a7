"""A series that is its neighbours end to end, as XCP-D writes beside the runs of a task."""

from collections.abc import Sequence
from contextlib import suppress

from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import read_header
from bids_spatial.entities import without
from bids_spatial.errors import UserError

_PARTS = ("run", "dir", "acq")


def without_joined(scan: Sequence[SourceFile], notes: list[str]) -> list[SourceFile]:
    """Leave out such a series, whose volumes would count twice. Its parts keep their own means."""
    joined = [file for file in scan if _is_joined(file, scan)]
    notes += [f"Left out, since it joins the runs beside it: {file.path.name}." for file in joined]
    return [file for file in scan if file not in joined]


def _is_joined(file: SourceFile, scan: Sequence[SourceFile]) -> bool:
    lacking = [key for key in _PARTS if key not in file.entities]
    parts = [f for f in scan if f is not file and without(f.entities, *lacking) == file.entities]
    if len(parts) > 1:
        with suppress(UserError):  # the plan names any file that cannot be read
            whole, *each = (read_header(one.path).volumes for one in (file, *parts))
            return whole == sum(each)
    return False
