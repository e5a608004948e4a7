"""What a prediction model says of one subject: the expected follow-up, and unexpected change."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.results import Held, ImageResult
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.inference.clusters import describe_clusters, label_clusters
from bids_spatial.models.prediction import change, model
from bids_spatial.models.prediction.scores import outside


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(ImageResult):
    """The result of `BspmModel.predict`: (subjects, voxels), or (voxels,) for one baseline.

    Attributes
    ----------
    mean : the expected follow-up
    lower, upper : the limits of its interval
    """

    _estimate: model.Prediction

    mean = Held[np.ndarray]()
    lower = Held[np.ndarray]()
    upper = Held[np.ndarray]()

    def _maps(self) -> Mapping[str, Any]:
        return {"mean": self.mean, "lower": self.lower, "upper": self.upper}

    def _summary(self) -> str:
        count = len(np.atleast_2d(self.mean))
        return f"{count} subject{'s' * (count != 1)}"


@dataclass(frozen=True, eq=False, repr=False)
class Change(ImageResult):
    """The result of `BspmModel.detect_change`. ``to_image("thresholded")`` is z in its clusters.

    Attributes
    ----------
    z : (voxels,) observed less predicted, over the sd of left-out subjects' errors
    p_fwe : (voxels,) family-wise p
    noise_ratio : the robust spread of ``z``, over a typical left-out subject's
    p_noise : one-sided p of that ratio; a separate test
    subjects : how many left-out subjects both were calibrated on
    clusters : the connected voxels with a family-wise p of at most 0.05, the largest first, each
        with its ``direction``, its peak and the anatomical ``name`` there
    """

    _estimate: change.Change
    _anatomy: Anatomy
    _alpha: float = 0.05

    z = Held[np.ndarray]()
    p_fwe = Held[np.ndarray]()
    noise_ratio = Held[float]()
    p_noise = Held[float]()
    subjects = Held[int]()

    @cached_property
    def clusters(self) -> pd.DataFrame:
        domain = self._anatomy.domain
        labels = label_clusters(self._thresholded, domain.graph())
        table, inside = describe_clusters(labels, self.z, domain), labels > 0
        table["direction"] = np.where(table["peak"].to_numpy() > 0, "higher", "lower")
        table["p_fwe"] = pd.Series(self.p_fwe[inside]).groupby(labels[inside]).min()
        table = table.join(self._anatomy.name_clusters(labels, table["element"]))
        return table.drop(columns="element").reset_index(drop=True)

    @property
    def _thresholded(self) -> np.ndarray:
        return self.z * (self.p_fwe <= self._alpha)

    def _maps(self) -> Mapping[str, Any]:
        return {"z": self.z, "p_fwe": self.p_fwe, "thresholded": self._thresholded}

    def _summary(self) -> str:
        found = f"{np.count_nonzero(self._thresholded):,} at family-wise p <= {self._alpha:.2g}"
        return f"{found}, noise ratio {self.noise_ratio:.2f}"


@dataclass(frozen=True, eq=False)
class Forecast:
    """One subject's ``predictions`` by BSPM and its comparators, and what became of them.

    Attributes
    ----------
    observed, change : the (elements,) follow-up and its test, where there are such
    fold : the fold that left the subject out, from 1; None for a subject whom no model had seen
    """

    predictions: Mapping[str, model.Prediction]
    observed: np.ndarray | None = None
    change: Change | None = None
    fold: int | None = None

    def figures(self) -> dict[str, Any]:
        """Give the subject's row in a table of them all."""
        row: dict[str, Any] = {"fold": self.fold}
        if self.observed is not None:
            own = self.predictions["bspm"]
            side, rmse = (
                outside(self.observed, own),
                np.mean((self.observed - own.mean) ** 2) ** 0.5,
            )
            row |= {"rmse": rmse, "below": np.mean(side < 0), "above": np.mean(side > 0)}
        if test := self.change:
            row |= {
                "p_fwe": test.p_fwe.min(),
                "clusters": len(test.clusters),
                "flagged_voxels": test.clusters["voxels"].sum(),
                "noise_ratio": test.noise_ratio,
                "p_noise": test.p_noise,
                "reference_subjects": test.subjects,
            }
        return row
