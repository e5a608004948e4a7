"""A fitted prediction model, and its use on new subjects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.forecasts import Change, Forecast, Prediction
from bids_spatial.api.images import Images, holds_images, is_image, open_images
from bids_spatial.api.labels import anatomy_of, with_names
from bids_spatial.api.maps import check_complete, complete_elements
from bids_spatial.api.masker import Masker
from bids_spatial.api.ordering import joins_subjects
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.stacking import first_of, iter_maps
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.regions import Regions
from bids_spatial.models.prediction import model
from bids_spatial.models.prediction.comparators import from_means
from bids_spatial.models.prediction.posterior import Posterior
from bids_spatial.models.prediction.visits import Covariates

_MAX_DISTANCE = 4  # times the training subjects' spread; more suggests other units


@dataclass(frozen=True, eq=False, repr=False)
class BspmModel(ImageResult):
    """The result of `fit_bspm` or `load_bspm`. It holds no individual's data.

    Attributes
    ----------
    mask, regions : the voxels, in the order of ``volume[mask]``, and their (voxels,) labels
    n_subjects, covariates : how many it was fitted to, and the names that `predict` needs
    group_mean : (2, voxels) the training subjects' means, at baseline and at follow-up
    parameters : for each region, its variances, their correlation, and the ``persistence`` of a
        subject's offset
    effects : the covariates' effects, by session and region
    posterior : all estimates of the published hierarchy
    """

    _estimate: model.BspmModel
    _regions: Regions

    mask = Held[np.ndarray]()
    regions = Held[np.ndarray]()
    n_subjects = Held[int]()
    covariates = Held[tuple[str, ...]]()
    group_mean = Held[np.ndarray]()
    baseline_spread = Held[float]()
    calibration_subjects = Held[int]()
    posterior = Held[Posterior]()

    @property
    def effects(self) -> pd.DataFrame:
        return with_names(self._estimate.effects, self._names)

    @property
    def parameters(self) -> pd.DataFrame:
        return with_names(self._estimate.parameters, self._names)

    @public
    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Give the correlations between regions, with credible limits at a ``level``.

        Returns
        -------
        A row for each ``session`` (0, 1), ``region_a`` and ``region_b``, with the ``correlation``
        and its ``lower`` and ``upper`` limits, which take the posterior of Fisher's z as normal.

        Examples
        --------
        >>> table = bs.load_bspm("model.npz").correlations(0.9)
        """
        return with_names(self._estimate.correlations(level), self._names)

    @public
    @joins_subjects
    def predict(
        self,
        baseline: Images,
        covariates: Covariates = None,
        level: float = 0.95,
        *,
        published: bool = False,
        covered: "Images | None" = None,
    ) -> Prediction:
        """Predict follow-up maps.

        Parameters
        ----------
        baseline : an image, or a list of them, on the model's grid; or (subjects, voxels), or
            (voxels,) for one subject
        covariates : as for `fit_bspm`, but a single value is the baseline's. A follow-up value
            that is not given, or NaN, is taken to be the baseline's plus the training subjects'
            mean change, and the limits widen by what that leaves unknown.
        level : the share of voxels that the limits should hold
        published : give the paper's prediction, whose limits hold fewer voxels than ``level``
        covered : a mask or (voxels,) booleans, where the baselines lack part of the model's mask
            (default for images: where all have data). Results are NaN elsewhere.

        Returns
        -------
        `Prediction`

        Examples
        --------
        >>> prediction = bs.load_bspm("model.npz").predict(maps[9][0])
        >>> prediction.to_image("mean").to_filename("expected.nii.gz")
        """
        (values,), known, masker = self._read({"baseline": baseline}, covered)
        result = self._estimate.predict(
            values, covariates, level, published=published, covered=known
        )
        for row, own in enumerate(np.atleast_2d(values)):
            self._check_units(own if known is None else np.where(known, own, np.nan), f"row {row}")
        return Prediction(result, _masker=masker)

    @public
    def detect_change(
        self,
        baseline: Images,
        follow_up: Images,
        covariates: Covariates = None,
        *,
        covered: "Images | None" = None,
    ) -> Change:
        """Test where one subject's follow-up differs from its prediction, with family-wise p.

        Parameters
        ----------
        baseline, follow_up : images or (voxels,), of a subject whom the model was not fitted to
        covariates, covered : as for `predict`

        Returns
        -------
        `Change`

        References
        ----------
        Crawford and Howell (1998).

        Examples
        --------
        >>> change = bs.load_bspm("model.npz").detect_change(*maps[9])
        >>> change.to_image("p_fwe").to_filename("change.nii.gz")
        """
        given = {"baseline": baseline, "follow_up": follow_up}
        (first, second), known, masker = self._read(given, covered)
        estimate = self._estimate.detect_change(first, second, covariates, covered=known)
        return Change(estimate, anatomy_of(self._regions, masker), _masker=masker)

    def _forecast(
        self,
        maps: np.ndarray,
        anatomy: Anatomy,
        covariates: Covariates,
        level: float,
        who: str,
    ) -> Forecast:
        """Predict from the first of one or two (maps, elements), and test any second.

        The elements are those of the ``anatomy``, which may be only some of the model's.
        """
        fitted, places = self._estimate, anatomy.domain.positions_in(self._place.domain)
        whole = np.full((len(maps), fitted.domain.size), np.nan)
        whole[:, places] = maps
        covered, predictions = ~np.isnan(whole[0]), {}
        for name, published in (("bspm", False), ("bspm_published", True)):
            each = fitted.predict(whole[0], covariates, level, published=published, covered=covered)
            predictions[name] = model.Prediction(
                *(values[places] for values in vars(each).values())
            )
        for name, simple in from_means(self.group_mean[:, places]).items():
            predictions[name] = simple.predict(maps[0])
        self._check_units(whole[0], who)
        if len(maps) == 1:
            return Forecast(predictions)
        if not self.calibration_subjects:
            return Forecast(predictions, maps[1])
        test = fitted.detect_change(whole[0], whole[1], covariates, covered=covered)
        test = replace(test, z=test.z[places], p_fwe=test.p_fwe[places])
        return Forecast(predictions, maps[1], Change(test, anatomy, 1 - level))

    @property
    def _place(self) -> Masker:
        assert self._masker
        return self._masker

    def _check_units(self, baseline: np.ndarray, who: str) -> None:
        distance = np.sqrt(np.nanmean((baseline - self.group_mean[0]) ** 2)) / self.baseline_spread
        if distance > _MAX_DISTANCE:
            warn(
                f"The baseline of {who} is {distance:.3g} times as far from the model's mean as "
                "the training subjects were. Check its units and its alignment."
            )

    def _read(self, given: Mapping[str, Any], covered: Any) -> tuple[list[Any], Any, Masker]:
        """Give each argument as an array, the voxels that they cover, and the kind of image."""
        masker, arrays, read = self._place, [], []
        for name, maps in given.items():
            if holds_images(maps):
                images = open_images(maps, name)
                first = first_of(images)
                masker = replace(masker.located_by(first), poly_mesh=first.poly_mesh)
                rows = np.array(list(iter_maps(images, masker, "the model")))
                if not is_image(maps) and len(rows) != len(maps):
                    raise BadDataError(f"{name} must list one map for each subject, not several.")
                read.append(rows)
                maps = rows[0] if is_image(maps) and len(rows) == 1 else rows
            arrays.append(maps)
        if is_image(covered) or np.ndim(covered) == 3:
            covered = masker.read_mask(covered, "covered")[masker.domain.mask]
        elif covered is None and read and not (known := complete_elements(np.vstack(read))).all():
            check_complete(covered := known)
        return arrays, covered, masker

    def _maps(self) -> Mapping[str, Any]:
        table, index = self.parameters, np.unique(self.regions, return_inverse=True)[1]
        painted = {name: table[name].to_numpy()[index] for name in ("temporal_corr", "persistence")}
        return {"region": self.regions, "group_mean": self.group_mean, **painted}

    def _summary(self) -> str:
        covariates = f", covariates {', '.join(self.covariates)}" if self.covariates else ""
        return f"{self.n_subjects} subjects, {len(np.unique(self.regions))} regions{covariates}"
