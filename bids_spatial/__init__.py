"""Spatial statistics for fMRI and PET.

Names load on first use, so that the command line starts without the scientific stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bids_spatial._version import __version__
from bids_spatial.errors import (
    AnalysisWarning,
    BadDataError,
    ConvergenceWarning,
    MissingInputError,
    UserError,
)

_HOMES = {
    "activation": ("detect_activation", "ActivationMap"),
    "smoothing": ("smooth", "SmoothFit", "FociFit"),
    "decision": ("decide", "classify", "Decision"),
    "spatiotemporal": ("fit_st", "SpatiotemporalFit"),
    "group_tests": ("SpatiotemporalTest",),
    "families": ("TestFamily", "Conjunction"),
    "rois": ("RegionsOfInterest",),
    "networks": ("moran", "validate_networks", "MoranResult"),
    "network_tests": ("NetworkValidation",),
    "prediction": ("fit_bspm", "cross_validate_bspm", "save_bspm", "load_bspm"),
    "bspm": ("BspmModel",),
    "forecasts": ("Prediction", "Change"),
    "training": ("CrossValidation",),
}

# Editors and type checkers read the imports and the list; a test holds them to the table above.
if TYPE_CHECKING:
    from bids_spatial.api.activation import ActivationMap, detect_activation
    from bids_spatial.api.bspm import BspmModel
    from bids_spatial.api.decision import Decision, classify, decide
    from bids_spatial.api.families import Conjunction, TestFamily
    from bids_spatial.api.forecasts import Change, Prediction
    from bids_spatial.api.group_tests import SpatiotemporalTest
    from bids_spatial.api.network_tests import NetworkValidation
    from bids_spatial.api.networks import MoranResult, moran, validate_networks
    from bids_spatial.api.prediction import cross_validate_bspm, fit_bspm, load_bspm, save_bspm
    from bids_spatial.api.rois import RegionsOfInterest
    from bids_spatial.api.smoothing import FociFit, SmoothFit, smooth
    from bids_spatial.api.spatiotemporal import SpatiotemporalFit, fit_st
    from bids_spatial.api.training import CrossValidation
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.api.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "ActivationMap",
    "AnalysisWarning",
    "BadDataError",
    "BspmModel",
    "Change",
    "Conjunction",
    "ConvergenceWarning",
    "CrossValidation",
    "Decision",
    "FociFit",
    "MissingInputError",
    "MoranResult",
    "NetworkValidation",
    "Prediction",
    "RegionsOfInterest",
    "SmoothFit",
    "SpatiotemporalFit",
    "SpatiotemporalTest",
    "TestFamily",
    "UserError",
    "__version__",
    "classify",
    "cross_validate_bspm",
    "decide",
    "detect_activation",
    "fit_bspm",
    "fit_st",
    "load_bspm",
    "moran",
    "save_bspm",
    "smooth",
    "validate_networks",
]  # fmt: skip


def __dir__() -> list[str]:
    return sorted(__all__)
