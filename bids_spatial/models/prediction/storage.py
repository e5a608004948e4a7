"""A model as plain named arrays, and back. The names are a stored format: never change them."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from bids_spatial.design.coding import Design
from bids_spatial.errors import AnalysisWarning, BadDataError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.regions import Partition
from bids_spatial.geometry.surface import Surface
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.change import ChangeNull
from bids_spatial.models.prediction.model import BspmModel
from bids_spatial.models.prediction.posterior import Posterior
from bids_spatial.models.prediction.predictor import Predictor
from bids_spatial.models.prediction.sample import Reference

# Among fewer, the means and variances come close to giving away someone's map.
MIN_TO_SHARE = 5


def to_arrays(model: BspmModel) -> dict[str, np.ndarray]:
    """Flatten a model. Text is stored as JSON, so that nothing needs a pickle."""
    if model.n_subjects < MIN_TO_SHARE:
        raise BadDataError(
            f"A model of {model.n_subjects} subjects is not saved, since it could give away "
            f"their maps. Fit it to at least {MIN_TO_SHARE}."
        )
    _warn_of_lone_categories(model)
    values: dict[str, Any] = {
        "mask": model.mask,
        **model.domain.grid.to_arrays(),
        "regions": model.regions,
        "n_subjects": model.n_subjects,
        "categories": model._design.categories,
    }
    parts: list[Any] = [model.posterior, model._reference, model._predictor, model._null]
    for part in filter(None, parts):
        values |= {_key(type(part), item.name): getattr(part, item.name) for item in fields(part)}
    return {
        name: np.asarray(json.dumps(value) if isinstance(value, Mapping) else value)
        for name, value in values.items()
    }


def from_version_1(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add what format 2 has. The new terms are zero, so that predictions stay the same."""
    return {
        **arrays,
        "affine": np.eye(4),  # it only sizes the kernels, and there are none
        "predictor_neighbours": np.empty((0, 2)),
        "predictor_patterns": np.zeros_like(arrays["predictor_mean"]),
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> BspmModel:
    """Rebuild a model. Raises KeyError or ValueError where the arrays do not make one."""

    def read(name: str) -> Any:
        array = arrays[name]
        if array.dtype.kind == "U":
            return dict(json.loads(array.item()))
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array if array.ndim else array.item()

    def part(kind: type) -> Any:
        return kind(**{item.name: read(_key(kind, item.name)) for item in fields(kind)})

    design = Design.additive(read("categories"))
    mask, grid = arrays["mask"], Brainordinates.from_arrays(arrays)
    model = BspmModel(
        Surface(mask != 0, grid) if grid else Volume.from_mask(mask, read("affine")),
        read("n_subjects"),
        part(Posterior),
        Partition.of(arrays["regions"]),
        design,
        part(Reference),
        part(Predictor),
        part(ChangeNull) if any(name.startswith("changenull_") for name in arrays) else None,
    )
    if grid and grid.shape != mask.shape:
        raise ValueError("its mask does not fit its brainordinates")
    _check_shapes(arrays, model.domain.size, len(model._partition.sizes), len(design.columns))
    return model


def _warn_of_lone_categories(model: BspmModel) -> None:
    totals = np.round(model.n_subjects * model._reference.design_mean[0])
    counts = dict(zip(model._design.columns, totals, strict=True))
    for name, levels in model._design.categories.items():
        others = [counts[f"{name}[{level}]"] for level in levels[1:]]
        if 1 in (*others, model.n_subjects - sum(others)):
            warnings.warn(
                f"One subject is alone in a category of {name}, so its effects in the saved model "
                "show that subject's regional means. Merge categories before you share the model.",
                AnalysisWarning,
                stacklevel=4,
            )


def _key(kind: type, field: str) -> str:
    return f"{kind.__name__.lower()}_{field}"


def _check_shapes(
    arrays: Mapping[str, np.ndarray], voxels: int, regions: int, columns: int
) -> None:
    expected = {
        (voxels,): ("regions", "predictor_slope", "predictor_error", "changenull_baseline_sd"),
        (4,): ("changenull_mean", "changenull_sd"),
        (4, 4): ("affine",),
        (2, voxels): ("reference_mean", "posterior_mean", "predictor_mean", "predictor_patterns"),
    }
    shapes = {name: shape for shape, names in expected.items() for name in names} | {
        "posterior_noise": (regions, 2, 2),
        "predictor_neighbours": (len(arrays["predictor_neighbours"]), 2),
        "posterior_level": (2, regions),
        "posterior_effects": (2, columns, regions),
        "predictor_regional": (regions, 2 + 2 * columns),
        "predictor_change_covariance": (columns, columns),
        "reference_design_mean": (2, columns),
    }
    for name, shape in shapes.items():
        if name in arrays and arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
