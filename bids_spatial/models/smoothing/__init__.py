"""Smoothers of one subject's maps, and the rules that classify their voxels."""

from bids_spatial.models.smoothing.decision import Decision, decide
from bids_spatial.models.smoothing.problem import SmoothFit

__all__ = ["Decision", "SmoothFit", "decide"]
