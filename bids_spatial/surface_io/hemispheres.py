"""The two files of a pair of hemispheres, which differ in one word of their paths."""

import os
import re
from pathlib import Path

from bids_spatial.errors import BadDataError

_SPELLINGS = (("hemi-L", "hemi-R"), ("lh", "rh"), ("L", "R"), ("left", "right"))
_DEPTH = 3  # FS-FAST names the side two folders up, as in analysis.lh/contrast/ces.nii.gz


def find_pair(path: Path) -> tuple[Path, Path] | None:
    """Give the left and the right file from the path of either, or None if it names no side."""
    pairs = []
    for depth in range(1, min(_DEPTH, len(path.parts)) + 1):
        head, tail = Path(*path.parts[:-depth]), str(Path(*path.parts[-depth:]))
        for words in _SPELLINGS if depth == 1 else _SPELLINGS[:2]:
            pattern = re.compile(rf"(?<![A-Za-z0-9])(?:{'|'.join(words)})(?![A-Za-z0-9])")
            left, right = (head / pattern.sub(word, tail) for word in words)
            if left != right and path in (left, right):
                pairs.append((left, right))
                break
    whole = (pair for pair in pairs if all(map(os.path.lexists, pair)))
    return next(whole, pairs[0] if pairs else None)


def hemisphere_files(path: Path) -> tuple[Path, Path]:
    """Do as `find_pair`, for a file that has to name its side."""
    if (pair := find_pair(path)) is None:
        raise BadDataError(
            f"{path} holds values on a surface, but does not name its hemisphere, so the other one "
            "cannot be found. Name the two files alike, but for hemi-L and hemi-R, lh and rh, or L "
            "and R."
        )
    return pair
