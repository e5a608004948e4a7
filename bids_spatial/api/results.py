"""What all results share: their maps as images, and a short description."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bids_spatial.api.masker import Masker
from bids_spatial.derivatives.formats import p_as_float32
from bids_spatial.errors import BadDataError, unknown

_MAX_LISTED = 6


Value = TypeVar("Value")


class Held(Generic[Value]):
    """An attribute that a result shows of the ``_estimate`` that it holds.

    It has the same name there, unless a dotted ``path`` leads to it.
    """

    def __init__(self, path: str = "") -> None:
        self._path = path

    def __set_name__(self, owner: type, name: str) -> None:
        self._read = attrgetter(f"_estimate.{self._path or name}")

    def __get__(self, result: Any, owner: type) -> Value:
        return self._read(result)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImageResult:
    """A result, with the place of its values. Subclasses give `_maps` and `_summary`.

    ``_names`` are those of the labels in its label maps.
    """

    _masker: Masker | None = None
    _names: Mapping[int, str] = field(default_factory=dict)

    def _maps(self) -> Mapping[str, Any]:
        """Give the maps by name, as (..., elements) or as whole images; None for any it lacks."""
        raise NotImplementedError

    def _summary(self) -> str:
        """Say in a few words what it holds."""
        raise NotImplementedError

    @property
    def map_names(self) -> tuple[str, ...]:
        """The names that `to_image` takes."""
        if self._masker is None:
            return ()
        return (*(name for name, each in self._maps().items() if each is not None), "mask")

    def to_image(self, name: str | ArrayLike) -> Any:
        """Give a map as an image of the input's kind.

        Parameters
        ----------
        name : one of `map_names`, or your own values, shaped as the result's maps are

        Returns
        -------
        A nibabel NIfTI or CIFTI image, a (left, right) pair of GIFTI images, or a nilearn
        ``SurfaceImage``. Several maps make a 4-D image. Outside the mask, p and q are 1 and all
        else is 0.

        Examples
        --------
        >>> bs.smooth("z.nii.gz", method="gaussian").to_image("mean").to_filename("mean.nii.gz")
        """
        if self._masker is None:
            raise BadDataError("These arrays have no place in an image. Give images, or mask=.")
        domain, kind = self._masker.domain, name if isinstance(name, str) else ""
        maps = {**self._maps(), "mask": domain.mask}
        if isinstance(name, str) and name not in self.map_names:
            raise BadDataError(unknown("map", name, self.map_names))
        values = np.asarray(maps[name] if isinstance(name, str) else name)
        if values.shape[-domain.mask.ndim :] == domain.mask.shape:
            values = values[..., domain.mask]
        if values.ndim not in (1, 2) or values.shape[-1] != domain.size:
            raise BadDataError(f"Values of shape {values.shape} do not fit {self._masker.domain}.")
        names = self._names if kind in ("region", "labels", "classes") else None
        is_p = kind.partition("_")[0] in ("p", "q")
        return self._masker.to_image(p_as_float32(values) if is_p else values, is_p, names)

    def __repr__(self) -> str:
        names = self.map_names
        listed = ", ".join(names[:_MAX_LISTED]) + ", ..." * (len(names) > _MAX_LISTED)
        maps = f"; {self._masker.domain}; to_image: {listed}" if self._masker else ""
        return f"<{type(self).__name__}: {self._summary()}{maps}>"
