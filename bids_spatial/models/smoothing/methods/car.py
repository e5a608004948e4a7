"""The intrinsic CAR model (Liu, 2016, section 2.2.1): one amount of smoothing everywhere.

It is MCAR with one map, whose ``field_variance`` is tau^2 in equation 2.2.
"""

from bids_spatial.models.smoothing.methods.mcar import fit

__all__ = ["fit"]
