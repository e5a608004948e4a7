"""One subject's activation map, from a fitted nilearn model or from a z map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.first_level import contrast_rows, has_series, refit
from bids_spatial.api.images import Images, holds_images, open_image
from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.runs import TestedMap
from bids_spatial.api.stacking import stack
from bids_spatial.dataset.first_level.smoothness import check_z
from bids_spatial.derivatives.outputs.smoothing import CLASS_NAMES
from bids_spatial.errors import BadDataError, warn
from bids_spatial.inference.empirical_null import approximate_null, detect_without_residuals
from bids_spatial.models.glm.latency import SHIFTS
from bids_spatial.models.glm.summaries import run_agreement
from bids_spatial.models.laterality import LIMIT_MAPS, Laterality, laterality

_F_NAMES = {1: "any effect"}


@dataclass(frozen=True, eq=False, repr=False)
class ActivationMap(ImageResult):
    """The result of `detect_activation`. Each map is (voxels,), within the mask.

    ``to_image("classes")`` is the command's ``desc-activation`` map: 0 null, 1 activated and
    2 deactivated. ``to_image("thresholded")`` is z within it. An F contrast has no sign, so all
    that it finds is in class 1, ``any effect``.

    Attributes
    ----------
    z : the unsmoothed z map. For an F contrast it has the same two-sided p, and no sign.
    f : the F statistic of an F contrast; None for t
    statistic : z without the noise that voxels share, and with the support of the surroundings
    q, p_fwe : the lowest false discovery rate at which a voxel is found, and its family-wise p
    probability : Pr(non-null | data)
    delay : the seconds by which the fitted response is later than the design, averaged over runs;
        None if the timing was not fitted
    fdr : the false discovery rate of the classes and the clusters
    null : ``measured`` from residuals, or ``approximate``, from the map alone
    clusters : a row for each cluster, the largest first. It has the ``class``, the size, the peak
        (z or F) and its place, the lowest ``q`` and ``p_fwe``, the ``name`` of the region at the
        peak, the ``regions`` that share the cluster, and ``lesion_distance_mm``.
    laterality : a row for the hemispheres, each lobe and each pair of the atlas's regions, with
        the index ``li`` from -1 (right) to 1 (left) and its 95% confidence interval, ``lower`` to
        ``upper``. It is None, with a warning, where the sides cannot be compared.
    laterality_curves : the index of each of those regions at each threshold
    run_agreement : a row for each run, which compares it with the others; None for a single run
    """

    _estimate: TestedMap
    _landmarks: Landmarks
    fdr: float
    _seed: int

    z = Held[np.ndarray]()
    f = Held[np.ndarray | None]()
    delay = Held[np.ndarray | None]()
    null = Held[str]()
    statistic = Held[np.ndarray]("tests.statistic")
    q = Held[np.ndarray]("tests.q")
    p_fwe = Held[np.ndarray]("tests.p_fwe")
    probability = Held[np.ndarray]("tests.probability")

    @cached_property
    def clusters(self) -> pd.DataFrame:
        given = self.classes(), self.z if self.f is None else self.f, self.probability
        table = self._landmarks.describe_classes(*given, q=self.q, p_fwe=self.p_fwe)
        return table if self.f is None else table.assign(**{"class": _F_NAMES[1]})

    @property
    def laterality(self) -> pd.DataFrame | None:
        return self._laterality.regions if self._laterality else None

    @property
    def laterality_curves(self) -> pd.DataFrame | None:
        return self._laterality.curves if self._laterality else None

    @cached_property
    def _laterality(self) -> Laterality | None:
        landmarks, sample, variance = self._landmarks, self._estimate.nulls, self._estimate.variance
        if reason := landmarks.why_no_sides if self.f is None else "an F contrast has no sign":
            advice = " Give space= or segmentation=." * ("midline" in reason)
            warn(f"There is no laterality, since {reason}.{advice}")
            return None
        if sample is None:
            nulls = approximate_null(self.z, landmarks.masker.domain, self._seed, LIMIT_MAPS).T
        else:
            nulls = sample.z * sample.step
        error = None if variance is None else np.sqrt(np.maximum(variance, 0))
        regions = landmarks.paired_regions()
        return laterality(self.z, self.classes() == 1, nulls, landmarks.mirror, regions, error)

    @cached_property
    def run_agreement(self) -> pd.DataFrame | None:
        runs, domain = np.array(self._estimate.runs), self._landmarks.masker.domain
        return pd.DataFrame(run_agreement(runs, self.signs(), domain)) if len(runs) > 1 else None

    def classes(self, fdr: float | None = None) -> np.ndarray:
        """Give 0 for null, 1 for activated and 2 for deactivated, by default at ``self.fdr``.

        Returns
        -------
        A (voxels,) array.

        Examples
        --------
        >>> found = bs.detect_activation("z.nii.gz")
        >>> stricter = found.to_image(found.classes(0.01))
        """
        return self._estimate.tests.classes(self.fdr if fdr is None else fdr)

    def signs(self, fdr: float | None = None) -> np.ndarray:
        """Give `classes` as 0, 1 and -1.

        Returns
        -------
        A (voxels,) array.

        Examples
        --------
        >>> found = bs.detect_activation("z.nii.gz")
        >>> signed = found.to_image(found.signs())
        """
        return self._estimate.tests.signs(self.fdr if fdr is None else fdr)

    def _maps(self) -> Mapping[str, Any]:
        classes = self.classes()
        names = "z", "q", "p_fwe", "probability", "statistic", "f", "delay"
        own = {name: getattr(self, name) for name in names}
        return {"classes": classes, "thresholded": self.z * (classes > 0), **own}

    def _summary(self) -> str:
        counts = (f"{np.sum(self.classes() == n):,} {name}" for n, name in self._names.items())
        return f"{', '.join(counts)} at FDR {self.fdr:g}, {self.null} null"


def activation_map(tested: TestedMap, landmarks: Landmarks, fdr: float, seed: int) -> ActivationMap:
    """Give one map's result, both to `detect_activation` and to the command."""
    names = CLASS_NAMES if tested.f is None else _F_NAMES
    return ActivationMap(tested, landmarks, fdr, seed, _masker=landmarks.masker, _names=names)


@public
def detect_activation(
    source: Any,
    contrast: str | np.ndarray | Sequence[Any] | None = None,
    run_imgs: "Images | None" = None,
    *,
    fdr: float = 0.05,
    mask: "Images | None" = None,
    mesh: Any = None,
    sample_masks: Any = None,
    t_r: float | None = None,
    seed: int = 0,
    atlas: Any = None,
    lesion: Any = None,
    segmentation: Any = None,
    space: str | None = None,
    variance: "Images | None" = None,
    response_delay: float | str = "auto",
    conditions: Sequence[str] | None = None,
) -> ActivationMap:
    """Find one subject's active voxels, pooling weak activation and keeping strong edges sharp.

    Given a model and its runs, this fits the model's design matrices again, within its mask, as
    the command would: unsmoothed, with fitted timing and AR(p) noise, and against a null from the
    residuals.

    Parameters
    ----------
    source : a fitted nilearn ``FirstLevelModel``; or an unsmoothed z map, whose null is approximate
    contrast : as for the model's ``compute_contrast``, with a list holding one for each run. An F
        contrast is a 2-D array, or rows of text with semicolons between them: ``"a; b"``.
    run_imgs : the runs that the model was fitted to. A model made with ``minimize_memory=False``
        holds them; any other gets an approximate null without them, and a warning.
    fdr : the two-sided false discovery rate
    mask : the voxels to test (default: the model's, or those of the map that have data)
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name
    sample_masks : as given to the model's ``fit``
    t_r : the repetition time in seconds, if neither the model nor its designs' index gives it
    seed : of the null maps
    atlas : names the clusters: a label image on any grid, or a name as for ``--atlas``. By default
        they are named by AAL in an MNI space, or else by the ``segmentation``.
    lesion : an image on any grid, in the space of the data, from which clusters are measured
    segmentation : the path of the subject's aparc+aseg, for names and sides in that subject's space
    space : the data's template, such as ``MNI152NLin6Asym``, if neither a file's name nor the field
        of view shows it
    variance : the variance of the effect behind a z map, with which laterality allows for one side
        being noisier
    response_delay : ``auto`` fits each run's shift, and the delay of regions that respond late.
        A number moves the conditions so many seconds later, and 0 takes the design as it is.
    conditions : the columns that model events, if the model was given design matrices and not
        events. Without them, the timing of such a model is not fitted.

    Returns
    -------
    `ActivationMap`

    References
    ----------
    Worsley et al. (2002); Fan et al. (2012); for the approximate null, Efron (2004).

    Examples
    --------
    >>> from nilearn.glm.first_level import FirstLevelModel
    >>> model = FirstLevelModel(t_r=2).fit("bold.nii.gz", "events.tsv")
    >>> found = bs.detect_activation(model, "task", "bold.nii.gz")
    >>> found.to_image("thresholded").to_filename("activation.nii.gz")
    >>> peaks = bs.detect_activation("z.nii.gz").clusters[["name", "x", "y", "z", "q"]]
    """
    if not 0 < fdr < 1:
        raise BadDataError(f"fdr must lie between 0 and 1, not {fdr}.")
    is_time = isinstance(response_delay, Real) and abs(float(response_delay)) <= SHIFTS[-1]
    if not (is_time or response_delay == "auto"):
        raise BadDataError(
            f"response_delay must be 'auto' or at most {SHIFTS[-1]:g} s, not {response_delay!r}."
        )
    is_refitted = hasattr(source, "results_") and (run_imgs is not None or has_series(source))
    if not is_refitted and (conditions or response_delay not in ("auto", 0)):
        raise BadDataError("response_delay and conditions need a fitted model and its run_imgs.")
    if holds_images(source):
        if contrast is not None or run_imgs is not None:
            raise BadDataError("contrast and run_imgs go with a FirstLevelModel, not with a map.")
        tested, masker = _of_map(source, variance, mask, mesh, seed)
    else:
        _check_model(source, contrast, variance)
        if is_refitted:
            given = source, contrast, run_imgs, mask, sample_masks, t_r, seed
            tested, masker = refit(*given, conditions, response_delay)
        elif len(contrast_rows(source, contrast)[0]) > 1:
            raise BadDataError("An F contrast needs the time series for its null. Give run_imgs.")
        else:
            warn(
                "The model has kept no time series, so the null is estimated from its z map, and "
                "the error rates are approximate. Give run_imgs for a measured null, which finds "
                "more."
            )
            maps = source.compute_contrast(contrast, "t", output_type="all")
            tested, masker = _of_map(maps["z_score"], maps["effect_variance"], mask, mesh, seed)
    landmarks = Landmarks.read(masker, atlas, segmentation, lesion, space)
    return activation_map(tested, landmarks, fdr, seed)


def _check_model(source: Any, contrast: Any, variance: Any) -> None:
    if not hasattr(source, "design_matrices_"):
        raise TypeError(
            "source must be a fitted FirstLevelModel, or a z map as a path or an image, not "
            f"{'an unfitted ' * hasattr(source, 'fit')}{type(source).__name__}."
        )
    if contrast is None:
        names = ", ".join(map(str, source.design_matrices_[0].columns))
        raise BadDataError(f"Give a contrast of the model's columns: {names}.")
    if variance is not None:
        raise BadDataError("variance goes with a z map. A model has its own.")


def _of_map(given: Any, variance: Any, mask: Any, mesh: Any, seed: int) -> tuple[TestedMap, Masker]:
    image = open_image(given, "source")
    if image.count != 1:
        raise BadDataError(f"{image.name} holds {image.count} maps, where one z map is needed.")
    masker = Masker.around(image, mesh)
    (z,), masker = stack(
        [image], masker if mask is None else masker.within(mask), coverage=1, role="z"
    )
    if variance is not None:
        whole = open_image(variance, "variance").single(masker.grid, image.name, "variance")
        variance = np.nan_to_num(whole[masker.domain.mask])
    check_z(image.name, z, masker.domain)
    tests = detect_without_residuals(z, masker.domain, seed)
    return TestedMap(z, tests, variance=variance), masker
