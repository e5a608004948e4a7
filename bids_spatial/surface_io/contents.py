"""What a file of values on a surface holds, in either format."""

import colorsys
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import numpy as np
from isal import isal_zlib
from nibabel.cifti2 import Cifti2HeaderError
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_spatial.geometry.brainordinates import Brainordinates

FAULTS: tuple[Any, ...] = (
    OSError, EOFError, ValueError, LookupError, AttributeError, OverflowError, TypeError,
    AssertionError, zlib.error, ParseError, ExpatError, ImageFileError, HeaderDataError,
    WrapStructError, Cifti2HeaderError, MGHError, isal_zlib.error,
)  # fmt: skip
"""What nibabel and the parsers raise for a damaged file."""
_GOLDEN = 0.618034  # of the colour circle: successive labels get hues far apart


@dataclass(frozen=True, eq=False)
class Contents:
    """The description of a CIFTI file or a GIFTI pair.

    Attributes
    ----------
    maps : how many maps or time points it has
    read : gives float32 (maps, elements) values, at an (elements,) bool mask of the grid
    repetition_time : in seconds, or 0 if the file does not say
    label_tables : the names of the labels: one table for CIFTI, and each side's for GIFTI
    """

    grid: Brainordinates
    maps: int
    read: Callable[[np.ndarray], np.ndarray]
    label_tables: Sequence[Mapping[int, str]]
    metadata: Mapping[str, str]
    repetition_time: float = 0.0


def map_names(title: str, count: int) -> list[str]:
    """Name the maps of a file, by number if there are several."""
    return [title] if count == 1 else [f"{title} {number + 1}" for number in range(count)]


def label_table(
    values: np.ndarray, names: Mapping[int, str]
) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Give each label's name and RGBA colour. Workbench merges labels of one name."""
    table: dict[int, tuple[str, tuple[float, ...]]] = {0: ("???", (1.0, 1.0, 1.0, 0.0))}
    seen = {"???"}
    for key in sorted({*names, *np.unique(values).astype(int).tolist()} - {0}):
        name = " ".join(str(names.get(key, f"label {key}")).split())
        name = f"{name} ({key})" if name in seen else name
        seen.add(name)
        red, green, blue = colorsys.hsv_to_rgb((key - 1) * _GOLDEN % 1, 0.8, 0.9)
        table[key] = name, (round(red, 3), round(green, 3), round(blue, 3), 1.0)
    return table
