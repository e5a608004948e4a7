"""What the workflows of all smoothers share: a step, its settings, and the fit."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.derivatives import Step
from bids_spatial.entities import format_entities, without
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.smoothing import SmoothFit
from bids_spatial.models.smoothing.fitting import has_setting, smooth_values
from bids_spatial.options.smoothing import SmoothingOptions
from bids_spatial.workflows.participant.activation import files_of_tests
from bids_spatial.workflows.participant.maps import SubjectMap
from bids_spatial.workflows.runtime.context import Context


def prepare_step(
    method: str, source: SubjectMap, context: Context, inputs: Iterable[Path] = (), **settings: Any
) -> Step:
    """Prepare the step that writes one map's results. ``inputs`` replace the map and its mask."""
    options = context.options
    sources = [*(inputs or (source.path, source.mask)), *source.anatomy.files]
    own, losses = _model_settings(method, options.smoothing), options.smoothing.with_prefix("loss")
    if not source.is_pet:
        sources += files_of_tests(context.tree, source.entities)
        settings |= options.smoothing.with_prefix("activation")
    return context.step(method, source.entities, sources, own | settings | losses)


def fit_maps(
    step: Step, values: np.ndarray, domain: Domain, context: Context, **more: Any
) -> SmoothFit:
    """Run the step's smoother, with ``more`` settings than its flags give."""
    settings = _model_settings(step.name, context.options.smoothing) | more
    with context.progress(f"{format_entities(step.entities)} {step.name}") as progress:
        try:
            return smooth_values(
                values, domain, step.name, context.seed, context.threads, progress, **settings
            )
        except BadDataError as error:
            raise BadDataError(f"{step.name} cannot smooth {step.sources[0]}. {error}") from None


def group_by(maps: Sequence[SubjectMap], *free: str) -> list[list[SubjectMap]]:
    """Gather the maps of one statistic that differ only in the ``free`` entities."""
    groups: dict[tuple[str, frozenset], list[SubjectMap]] = {}
    for each in maps:
        key = (each.stat, frozenset(without(each.entities, *free).items()))
        groups.setdefault(key, []).append(each)
    return [sorted(group, key=lambda each: each.path.name) for group in groups.values()]


def _model_settings(method: str, options: SmoothingOptions) -> dict[str, Any]:
    settings = options.with_prefix("smoother") | options.with_prefix(method)
    if has_setting(method, "noise_variance"):
        settings["noise_variance"] = options.noise_variance
    return settings
