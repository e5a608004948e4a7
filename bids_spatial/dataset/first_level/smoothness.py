"""Tell data that were smoothed before they came here, which the models take to be unsmoothed."""

from pathlib import Path

import numpy as np

from bids_spatial.errors import warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.volume import Volume

_MAX_MM, _MAX_VOXELS = 5.5, 1.6
"""The FWHM of unsmoothed noise. Real runs had 0.7 to 1.25 voxels, and upsampling adds voxels but
not millimetres. Sampling onto a surface smooths by an unknown amount, so only volumes are judged.
"""
_ROWS = 8
_SD_PER_MAD = 1.4826


def check_residuals(name: Path | str, residuals: np.ndarray, domain: Domain) -> None:
    """Warn of a run whose (volumes, elements) residuals, of equal variance, are smooth."""
    if isinstance(domain, Volume):
        widths = domain.smoothness(residuals[:: -(-len(residuals) // _ROWS)])
        _judge(name, widths[np.isfinite(widths)], domain)


def check_z(name: Path | str, z: np.ndarray, domain: Domain) -> None:
    """Warn of an (elements,) z map whose noise is smooth. Medians keep activation out of it."""
    if isinstance(domain, Volume) and len(edges := domain.graph().edges) > 100:
        noise = min(_SD_PER_MAD * np.median(np.abs(z - np.median(z))), 1)
        step = _SD_PER_MAD * np.median(np.abs(z[edges[:, 0]] - z[edges[:, 1]]))
        if 0 < step < np.sqrt(2) * noise:
            voxels = np.sqrt(-2 * np.log(2) / np.log1p(-0.5 * (step / noise) ** 2))
            _judge(name, voxels * np.array(domain.grid.voxel_size), domain)


def _judge(name: Path | str, widths: np.ndarray, domain: Volume) -> None:
    if widths.size and widths.mean() > max(_MAX_MM, _MAX_VOXELS * np.mean(domain.grid.voxel_size)):
        warn(
            f"{Path(name).name} was already smoothed: its noise has a FWHM of {widths.mean():.1f} "
            "mm. Activation spreads beyond its true edges, and any further smoothing adds to "
            "that. Give unsmoothed data if you have them."
        )
