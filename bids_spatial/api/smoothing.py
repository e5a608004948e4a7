"""Smooth one subject's maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from bids_spatial.api.images import Image, Images, holds_images, is_image, open_images
from bids_spatial.api.labels import read_atlas, with_names
from bids_spatial.api.masker import Masker, VoxelSize
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult, Value
from bids_spatial.api.stacking import stack
from bids_spatial.dataset.first_level.resolutions import align_pair
from bids_spatial.errors import BadDataError, check_keywords, unknown
from bids_spatial.geometry.domain import require_volume
from bids_spatial.geometry.grid import Grid
from bids_spatial.models import smoothing as models
from bids_spatial.models.mcmc import Convergence
from bids_spatial.models.smoothing.fitting import settings_of, smooth_values
from bids_spatial.models.smoothing.methods import foci
from bids_spatial.smoothers import SMOOTHERS
from bids_spatial.tasks import Progress

_IN_MM = ("gaussian", "foci")


class Whole(Held[Value]):
    """A held (..., elements) map, which is spread over the whole image when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        super().__set_name__(owner, name)
        self._name = name

    def __get__(self, result: Any, owner: type) -> Value:
        values: Any = super().__get__(result, owner)
        whole = None if values is None else result._masker.domain.unmask(values)
        return vars(result).setdefault(self._name, whole)


@dataclass(frozen=True, eq=False, repr=False)
class SmoothFit(ImageResult):
    """The result of `smooth`. Each map has the shape of the whole image, and is 0 outside the mask.

    After a joint fit, maps have a further first axis. ``svc`` gives the fine map alone.

    Attributes
    ----------
    data : the map that was smoothed
    mean, sd, score : the posterior mean, its sd, and their ratio
    weight : the share of the mean that comes from the voxel's own value, where the model has one
    probability : Pr(non-null | data), where the smoother gives its own
    mask : the voxels that were used
    parameters, traces : each scalar parameter's posterior mean, and its (chains, draws)
    convergence : R-hat and Monte Carlo errors; None for a smoother that does not sample
    maps : further posterior means, such as the local ``correlation`` or the ``slope``
    pooled, correlation : after a joint fit, the posterior of the maps' average, and the
        correlations between their means.
    """

    _estimate: models.SmoothFit

    method = Held[str]()
    data = Whole[np.ndarray]()
    mean = Whole[np.ndarray]()
    sd = Whole[np.ndarray]()
    score = Whole[np.ndarray]()
    weight = Whole[np.ndarray | None]()
    probability = Whole[np.ndarray | None]()
    parameters = Held[dict[str, float]]()
    traces = Held[Mapping[str, np.ndarray]]()
    convergence = Held[Convergence | None]()
    correlation = Held[np.ndarray | None]()

    @property
    def mask(self) -> np.ndarray:
        return self._estimate.domain.mask.copy()

    @property
    def maps(self) -> dict[str, np.ndarray]:
        own = self._estimate
        return {name: own.domain.unmask(values) for name, values in own.maps.items()}

    @property
    def pooled(self) -> Self | None:
        pooled = self._estimate.pooled
        return replace(self, _estimate=pooled) if pooled else None

    def single(self, index: int) -> Self:
        """Give one map's part of a joint fit.

        Returns
        -------
        `SmoothFit`

        Examples
        --------
        >>> first = bs.smooth(maps[0], method="mixed").single(0)
        """
        return replace(self, _estimate=self._estimate.single(index))

    def _maps(self) -> Mapping[str, Any]:
        names = *self._estimate.MAPS[1:], "score", "data"
        return {**{name: getattr(self._estimate, name) for name in names}, **self._estimate.maps}

    def _summary(self) -> str:
        if self.convergence is None:
            return self.method
        return f"{self.method}, {'' if self.convergence.converged else 'not '}converged"


@dataclass(frozen=True, eq=False, repr=False)
class FociFit(SmoothFit):
    """The `SmoothFit` of ``method="foci"``.

    Attributes
    ----------
    foci : a row for each focus: its ``probability``, its voxel ``i``, ``j``, ``k`` (for images,
        also ``x``, ``y``, ``z`` in mm), the 95% ``credible_radius`` in mm, and its ``magnitude``.
        If ``regions=`` is an atlas, this table and that of the regions give each ``name``.
    counts : for each ``count`` of foci, its ``prior`` and ``posterior`` probability
    positive, negative : maps of the probability that the activation is above zero, or below
    regions : the posterior of each region's mean activation, if ``regions=`` was given
    """

    foci = Held[pd.DataFrame]()
    counts = Held[pd.DataFrame]()
    positive = Whole[np.ndarray]()
    negative = Whole[np.ndarray]()
    regions = Held[pd.DataFrame | None]()


@public
def smooth(
    z: Images,
    mask: "Images | None" = None,
    method: str = "cwas",
    seed: int = 0,
    voxel_size: VoxelSize | None = None,
    *,
    mesh: Any = None,
    chains: int | None = None,
    burn_in: int | None = None,
    sweeps: int | None = None,
    threads: int = 1,
    progress: Progress | None = None,
    **settings: Any,
) -> SmoothFit:
    """Smooth a map, by default with conditionally weighted adaptive smoothing (CWAS).

    Parameters
    ----------
    z : an unsmoothed z map, or any map whose null value is zero: an image or an (x, y, z) array.
        Joint smoothers take a list, a 4-D image or (maps, x, y, z). ``svc`` takes two, the coarse
        one first; as arrays, both on the fine grid.
    mask : the voxels to use (default for images: those with data). NaN is always left out.
    method : the smoother's name, as for ``--smoother``
    seed : of the sampler
    voxel_size : of arrays, in mm: one value or three. Only ``gaussian`` and ``foci`` need it.
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name
    chains, burn_in, sweeps : the sampler's schedule. By default it runs until its Monte Carlo
        error is small; ``sweeps`` fixes the number that are kept instead.
    threads : how many chains run at once, which does not change the result
    progress : called with the sweeps done, and the total now expected
    settings : the method's own, named as its flags are: ``--gaussian-fwhm`` is ``fwhm``

    Returns
    -------
    `SmoothFit`, or `FociFit` for ``foci``.

    References
    ----------
    Liu (2016); for ``foci``, Taskinen (2001).

    Examples
    --------
    >>> fit = bs.smooth("z.nii.gz", "mask.nii.gz")
    >>> fit.to_image("mean").to_filename("cwas.nii.gz")
    >>> blurred = bs.smooth("z.nii.gz", method="gaussian", fwhm=8)
    """
    if method not in SMOOTHERS:
        raise ValueError(unknown("smoother", method, SMOOTHERS))
    if isinstance(mask, str) and mask in SMOOTHERS:
        raise BadDataError(f"The second argument is the mask. Give method={mask!r}.")
    check_keywords(
        settings, [*settings_of(method), *list(signature(smooth).parameters)[1:-1]], method
    )
    if holds_images(z):
        values, masker = _read(open_images(z, "z"), mask, mesh, method)
        masker.check_geometry(None, voxel_size)
    elif mask is None:
        raise BadDataError("An array needs a mask. Give one, or give z as an image.")
    else:
        z, masker = np.asarray(z), Masker.of(mask, mesh, voxel_size=voxel_size)
        _check_shape(z.shape, masker.grid.shape, method)
        values = z[..., masker.domain.mask]
        if method in _IN_MM:
            masker.require_size(method)
    settings, names = _with_arrays(settings, masker)
    settings |= {"chains": chains, "burn_in": burn_in, "sweeps": sweeps}
    fit = smooth_values(values, masker.domain, method, seed, threads, progress, **settings)
    masker = replace(masker, domain=fit.domain)
    if isinstance(fit, foci.FociFit):
        return FociFit(locate_foci(fit, masker, settings.get("regions"), names), _masker=masker)
    return SmoothFit(fit, _masker=masker)


def locate_foci(
    fit: foci.FociFit, masker: Masker, atlas: np.ndarray | None, names: Mapping[int, str]
) -> foci.FociFit:
    """Add positions in mm to the tables, and the ``names`` of an (x, y, z) atlas's labels."""
    table, voxels = fit.foci.copy(), fit.foci[["i", "j", "k"]].to_numpy(float)
    if masker.placed:
        table[["x", "y", "z"]] = cast(Grid, masker.grid).to_mm(voxels)
    if atlas is None or fit.regions is None or not names:
        return replace(fit, foci=table)
    table["name"] = [names.get(label) for label in atlas[tuple(voxels.round().astype(int).T)]]
    return replace(fit, foci=table, regions=with_names(fit.regions, names))


def _read(given: list[Image | None], mask: Any, mesh: Any, method: str) -> tuple[Any, Masker]:
    images, takes = list(filter(None, given)), SMOOTHERS[method].takes
    count = sum(image.count for image in images)
    wanted = {"map": "one map", "maps": "two or more maps", "resolutions": "exactly two maps"}
    if not {"map": count == 1, "maps": count > 1, "resolutions": count == 2}[takes]:
        raise BadDataError(f"{method} needs {wanted[takes]}, but z holds {count}.")
    if takes == "resolutions" and not images[0].grid.same_voxels(images[-1].grid):
        return _read_pair(images[0], images[1], mask)
    masker = Masker.around(images[0], mesh)
    role = "z" if images[0].kind in ("z", "t") else "effect"
    if mask is None:
        values, masker = stack(images, masker, coverage=1, role=role)
    else:
        masker = masker.within(mask)
        place = masker.grid, images[0].name, masker.domain.mask
        maps = (each for image in images for each in image.maps_as(role, *place))
        values = np.array([each[masker.domain.mask] for each in maps])
    return values[0] if takes == "map" else values, masker


def _read_pair(coarse: Image, fine: Image, mask: Any) -> tuple[np.ndarray, Masker]:
    pair = []
    for image, own in ((coarse, None), (fine, mask)):
        masker, values = Masker.around(image), image.single()
        grid = require_volume(image.grid, "svc", "Choose another smoother.")
        inside = grid.has_data(values) if own is None else masker.read_mask(own)
        pair.append((values, inside & ~np.isnan(values), grid))
    values, inside = align_pair(f"{coarse.name} and {fine.name}", *pair)
    return values[:, inside], masker.within(inside)


def _with_arrays(
    settings: dict[str, Any], masker: Masker
) -> tuple[dict[str, Any], Mapping[int, str]]:
    """Read the images among the settings of ``foci``, and give the names of its regions."""
    arrays, names = {}, cast(Mapping[int, str], {})
    if is_image(given := settings.get("prior_mask")):
        arrays["prior_mask"] = masker.read_mask(given, "prior_mask")
    if is_image(given := settings.get("regions")):
        labels, names, _ = read_atlas(given, masker, "regions")[0]
        arrays["regions"] = masker.domain.unmask(labels)
    if holds_images(given := settings.get("residuals")):
        arrays["residuals"] = np.nan_to_num(
            stack(open_images(given, "residuals"), masker, role=None)[0]
        )
    return settings | arrays, names


def _check_shape(shape: tuple[int, ...], grid: tuple[int, ...], method: str) -> None:
    takes = SMOOTHERS[method].takes
    if takes == "map":
        if shape != grid:
            raise BadDataError(f"The map has shape {shape}, but the mask has shape {grid}.")
    elif takes == "resolutions":
        if shape != (2, *grid):
            raise BadDataError(
                f"{method} needs exactly two maps, of shape {(2, *grid)}, not {shape}: the coarse "
                "one resampled to the fine grid, then the fine one."
            )
    elif shape[1:] != grid or shape[0] < 2:
        raise BadDataError(
            f"{method} needs two or more maps of the mask's shape {grid}, stacked along a first "
            f"axis, but was given shape {shape}."
        )
