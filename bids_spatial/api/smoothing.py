"""Smooth one subject's maps, and classify their voxels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_spatial.api.images import Image, Images, holds_images, is_image, open_images
from bids_spatial.api.labels import read_atlas
from bids_spatial.api.masker import Masker, VoxelSize
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.stacking import stack
from bids_spatial.dataset.io.images import place
from bids_spatial.errors import BadDataError, check_keywords, unknown
from bids_spatial.geometry.grid import Grid
from bids_spatial.inference.activation import Activation
from bids_spatial.models import smoothing as models
from bids_spatial.models.mcmc import Convergence
from bids_spatial.models.smoothing.fitting import settings_of, smooth_values
from bids_spatial.models.smoothing.methods import foci
from bids_spatial.smoothers import SMOOTHERS
from bids_spatial.tasks import Progress

CLASS_NAMES = {1: "activated", 2: "deactivated"}
_IN_MM = ("gaussian", "foci")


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
    data = Held[np.ndarray]()
    mean = Held[np.ndarray]()
    sd = Held[np.ndarray]()
    score = Held[np.ndarray]()
    weight = Held[np.ndarray | None]()
    probability = Held[np.ndarray | None]()
    mask = Held[np.ndarray]()
    parameters = Held[dict[str, float]]()
    traces = Held[Mapping[str, np.ndarray]]()
    convergence = Held[Convergence | None]()
    maps = Held[Mapping[str, np.ndarray]]()
    correlation = Held[np.ndarray | None]()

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
        return {**{name: getattr(self._estimate, name) for name in names}, **self.maps}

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
        also ``x``, ``y``, ``z`` in mm), the 95% ``credible_radius`` in mm, and its ``magnitude``
    counts : for each ``count`` of foci, its ``prior`` and ``posterior`` probability
    positive, negative : maps of the probability that the activation is above zero, or below
    regions : the posterior of each region's mean activation, if ``regions=`` was given
    """

    foci = Held[pd.DataFrame]()
    counts = Held[pd.DataFrame]()
    positive = Held[np.ndarray]()
    negative = Held[np.ndarray]()
    regions = Held[pd.DataFrame | None]()


@dataclass(frozen=True, eq=False, repr=False)
class Decision(ImageResult):
    """The result of `decide`, shaped as the fit's maps are.

    Attributes
    ----------
    classes : 0 null, 1 activated, 2 deactivated
    probability : Pr(non-null | data)
    threshold : what the rule's measure had to reach
    false_discovery_rate, false_negative_rate, expected_misses : the errors to expect
    """

    _estimate: models.Decision

    classes = Held[np.ndarray]()
    probability = Held[np.ndarray]()
    threshold = Held[float]()
    false_discovery_rate = Held[float]()
    false_negative_rate = Held[float]()
    expected_misses = Held[float]()

    def _maps(self) -> Mapping[str, Any]:
        return {"classes": self.classes, "probability": self.probability}

    def _summary(self) -> str:
        counts = (f"{np.sum(self.classes == n):,} {name}" for n, name in CLASS_NAMES.items())
        return f"{', '.join(counts)}, expected FDR {self.false_discovery_rate:.2f}"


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
    settings = _with_arrays(settings, masker)
    settings |= {"chains": chains, "burn_in": burn_in, "sweeps": sweeps}
    fit: Any = smooth_values(values, masker.domain, method, seed, threads, progress, **settings)
    return _result(fit.apply(fit.domain.unmask), replace(masker, domain=fit.domain))


@public
def decide(
    fit: SmoothFit,
    rule: str = "calibrated",
    *,
    k1: float = 12.0,
    k2: float = 1.0,
    t: float = 1.0,
    quantile: float = 1.0,
    tests: Activation | None = None,
    fdr: float = 0.05,
) -> Decision:
    """Flag the voxels whose measure reaches (1 + k2 + t) / (2 + k1 + k2), where misses cost most.

    Parameters
    ----------
    fit : from `smooth`
    rule : ``calibrated`` measures Pr(non-null | data). ``published`` measures abs(mean / sd)
        against its largest value, and so flags something in any map.
    k1, k2, t : the losses of a miss, of a false alarm, and of any flag
    quantile : the published rule's reference, where 1 is the maximum
    tests, fdr : unless the smoother has a probability of its own, it comes from these tests of the
        unsmoothed map, and the calibrated classes contain what they find at ``fdr``. By default
        their null is estimated from the map itself.

    Returns
    -------
    `Decision`: the classes, with their probabilities and expected error rates.

    References
    ----------
    Liu (2016), section 2.2.3; Efron (2004).

    Examples
    --------
    >>> decision = bs.decide(bs.smooth("z.nii.gz", method="gaussian"), k1=25)
    >>> decision.to_image("classes").to_filename("classes.nii.gz")
    """
    if not isinstance(fit, SmoothFit):
        raise TypeError(f"fit must be a result of smooth, not {type(fit).__name__}.")
    result = models.decide(
        fit._estimate, rule, k1=k1, k2=k2, t=t, quantile=quantile, tests=tests, fdr=fdr
    )
    return Decision(result, _masker=fit._masker, _names=CLASS_NAMES)


def classify(fit: SmoothFit, rule: str = "calibrated", **losses: Any) -> np.ndarray:
    """Give only the classes of `decide`, which has the arguments and the references.

    Returns
    -------
    An array shaped as ``fit.mean``: 0 null, 1 activated, 2 deactivated.

    Examples
    --------
    >>> fit = bs.smooth("z.nii.gz", method="gaussian")
    >>> image = fit.to_image(bs.classify(fit, rule="published"))
    """
    return decide(fit, rule, **losses).classes


def _read(given: list[Image | None], mask: Any, mesh: Any, method: str) -> tuple[Any, Masker]:
    images, takes = list(filter(None, given)), SMOOTHERS[method].takes
    count = sum(image.count for image in images)
    wanted = {"map": "one map", "maps": "two or more maps", "resolutions": "exactly two maps"}
    if not {"map": count == 1, "maps": count > 1, "resolutions": count == 2}[takes]:
        raise BadDataError(f"{method} needs {wanted[takes]}, but z holds {count}.")
    if takes == "resolutions" and len(images) == 2:
        coarse, fine = images
        moved = place(coarse.name, coarse.single(), coarse.grid, fine.grid)
        images[0] = replace(fine, name=coarse.name, read=lambda: [moved])
    masker = Masker.around(images[0], mesh)
    if mask is None:
        values, masker = stack(images, masker, coverage=1)
    else:
        masker = masker.within(mask)
        maps = (each for image in images for each in image.maps_on(masker.grid, images[0].name))
        values = np.array([each[masker.domain.mask] for each in maps])
    return values[0] if takes == "map" else values, masker


def _with_arrays(settings: dict[str, Any], masker: Masker) -> dict[str, Any]:
    """Read the images among the settings of ``foci``."""
    arrays = {}
    if is_image(given := settings.get("prior_mask")):
        arrays["prior_mask"] = masker.read_mask(given, "prior_mask")
    if is_image(given := settings.get("regions")):
        arrays["regions"] = masker.domain.unmask(read_atlas(given, masker, "regions")[0].values)
    if holds_images(given := settings.get("residuals")):
        arrays["residuals"] = np.nan_to_num(stack(open_images(given, "residuals"), masker)[0])
    return settings | arrays


def _result(fit: models.SmoothFit, masker: Masker) -> SmoothFit:
    if not isinstance(fit, foci.FociFit):
        return SmoothFit(fit, _masker=masker)
    table = fit.foci.copy()
    if masker.placed and isinstance(masker.grid, Grid):
        table[["x", "y", "z"]] = masker.grid.to_mm(table[["i", "j", "k"]].to_numpy(float))
    return FociFit(replace(fit, foci=table), _masker=masker)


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
