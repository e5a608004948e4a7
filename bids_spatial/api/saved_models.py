"""The file of a fitted prediction model: plain arrays, with where and how they apply."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.api.bspm import BspmModel
from bids_spatial.api.labels import unnamed_regions
from bids_spatial.api.masker import Masker, as_affine
from bids_spatial.derivatives.formats import arrays_bytes, json_bytes
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.storage import from_arrays, from_version_1, to_arrays

FORMAT_VERSION = 2
_FORMAT = "bids-spatial BSPM"
_MAX_BYTES = 4e9  # unpacked; a whole brain at 0.5 mm takes a third of this
_FAULTS = (
    OSError, EOFError, LookupError, TypeError, ValueError, MemoryError, zipfile.BadZipFile,
    zlib.error,
)  # fmt: skip


@dataclass(frozen=True)
class Origin:
    """The data that a model was fitted to. What was not recorded is None or empty.

    Attributes
    ----------
    affine : 4 x 4, of the mask's grid; None on a surface, whose model holds its own meshes
    entities : of the maps, such as ``space`` and ``contrast``
    sessions : the baseline and the follow-up
    settings : how the maps were prepared, such as ``group_fwhm`` and ``group_column``
    """

    affine: list[list[float]] | None = None
    entities: Mapping[str, str] = field(default_factory=dict)
    sessions: tuple[str, ...] = ()
    group: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def model_bytes(model: BspmModel, origin: Origin) -> bytes:
    """Encode the file."""
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION}
    header["origin"] = json_bytes(origin).decode()
    return arrays_bytes(header | to_arrays(model._estimate))


def load_with_origin(path: Path) -> tuple[BspmModel, Origin]:
    """Read a model, and what it was fitted to. Nothing in the file is ever run."""
    if not path.is_file():
        raise MissingInputError(
            f"The model {path} is not a file. Give a *_desc-bspm_model.npz from a group folder."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError("it is too large")
        with np.load(path, allow_pickle=False) as content:
            arrays = {name: np.asarray(array) for name, array in content.items()}
        if str(arrays.get("format")) != _FORMAT:
            raise ValueError("it holds other arrays")
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            known = json.loads(arrays["origin"].item())
            origin = Origin(**{item.name: known[item.name] for item in fields(Origin)})
            arrays = from_version_1(arrays) if version == 1 else arrays
            for affine in (arrays.get("affine", np.eye(4)), origin.affine or np.eye(4)):
                as_affine(affine)
            return _placed(arrays, origin), origin
    except _FAULTS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise BadDataError(
            f"{path} is not a BSPM model of bids-spatial, or is damaged: {cause}. "
            "Copy the *_desc-bspm_model.npz again, or fit it again."
        ) from error
    raise BadDataError(
        f"The model {path} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade bids-spatial."
    )


def _placed(arrays: Mapping[str, np.ndarray], origin: Origin) -> BspmModel:
    """A model's own grid only sizes its kernels; the origin says where a volume lies."""
    model = from_arrays(arrays)
    domain = (
        Volume.from_mask(model.mask, np.array(origin.affine)) if origin.affine else model.domain
    )
    placed = bool(origin.affine) or domain.grid.affine is None
    masker = Masker(domain, placed, origin.entities.get("space"))
    return BspmModel(model, unnamed_regions(model.regions), _masker=masker)
