"""One test of voxels, regions and clusters, from the maps to its result."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bids_spatial.errors import BadDataError, require, warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.inference import discovery, pvalues
from bids_spatial.inference.resampling import Draws, draw_counts, draw_signs
from bids_spatial.inference.tfce import Tfce
from bids_spatial.models.spatiotemporal.contrasts import Adjustment
from bids_spatial.models.spatiotemporal.design import ContrastDesign
from bids_spatial.models.spatiotemporal.fit import Fit
from bids_spatial.models.spatiotemporal.forms import make_forms
from bids_spatial.models.spatiotemporal.null import Summaries, resample
from bids_spatial.models.spatiotemporal.observed import Observed, observe_voxels
from bids_spatial.models.spatiotemporal.pooling import (
    borrowing_limit,
    choose_kernel,
    local_pooling,
    regional_pooling,
)
from bids_spatial.models.spatiotemporal.regional import needs_sandwich
from bids_spatial.models.spatiotemporal.sample import Sample
from bids_spatial.models.spatiotemporal.skew import WIDER
from bids_spatial.models.spatiotemporal.spatial import LEVEL, spatial_tests
from bids_spatial.models.spatiotemporal.tables import Tester, spread
from bids_spatial.tasks import Mapper, Progress

SIDES = {"two-sided": 0, "greater": 1, "less": -1}
_RESAMPLINGS = ["auto", "flips", "bootstrap"]


@dataclass(frozen=True)
class Settings:
    """How a test is carried out. These are arguments of `bids_spatial.SpatiotemporalFit.test`."""

    n_permutations: int
    seed: int
    alternative: str
    cluster_p: float
    prior_df: float
    resampling: str

    def __post_init__(self) -> None:
        side, count, kind = self.alternative, self.n_permutations, self.resampling
        require(side in SIDES, f"alternative must be one of {list(SIDES)}", side)
        require(kind in _RESAMPLINGS, f"resampling must be one of {_RESAMPLINGS}", kind)
        is_whole = count >= 0 and float(count).is_integer()
        require(is_whole, "n_permutations must be a whole number, 0 or more", count)
        require(0 < self.cluster_p < 0.5, "cluster_p must lie between 0 and 0.5", self.cluster_p)
        require(0 <= self.prior_df < np.inf, "prior_df must be finite, 0 or more", self.prior_df)


@dataclass(frozen=True, eq=False)
class Inference:
    """One test's tables and facts, which `bids_spatial.SpatiotemporalTest` describes."""

    voxels: pd.DataFrame
    regions: pd.DataFrame
    clusters: pd.DataFrame | None
    null: pd.DataFrame
    subjects: np.ndarray
    resampling: str
    exhaustive: bool
    omnibus: bool
    alternative: str
    regional_method: str
    cluster_threshold: float
    tfce_clusters: pd.DataFrame | None
    blocks: int
    covariate: str | None
    adjusted_for: tuple[str, ...]
    confounded: tuple[str, ...]
    pooling_fwhm: float
    pooling_limit: float
    skew_corrected: bool
    _live: np.ndarray = field(repr=False)
    _bound: discovery.DiscoveryBound = field(repr=False)

    def tdp(self, voxels: np.ndarray) -> float:
        """Bound from below the share of true effects in a (voxels,) bool set.

        With 95% confidence this holds for all sets at once, so they may be chosen from the results.
        """
        chosen = np.asarray(voxels)
        if chosen.dtype != bool or chosen.shape != self._live.shape:
            raise BadDataError(f"voxels must be booleans of shape {self._live.shape}")
        tested = chosen[self._live].astype(int)
        return float(self._bound.proportions(tested).sum() * tested.sum() / max(chosen.sum(), 1))


def _draw(design: ContrastDesign, side: int, settings: Settings) -> Draws:
    count = int(settings.n_permutations)
    if settings.resampling == "bootstrap":
        return draw_counts(design.cells, count, settings.seed)
    draws = draw_signs(len(design.cells), count, side == 0, settings.seed)
    if draws.exhaustive and (least := 1 / (len(draws.multipliers) + 1)) > LEVEL:
        kind = "blocks" if len(design.cells) < len(set(design.subjects)) else "subjects"
        warn(f"With {len(design.cells)} {kind}, sign flips cannot give p below {least:.3g}.")
    return draws


def _warn_of_untested(sample: Sample, observed: Observed) -> None:
    if constant := np.count_nonzero(~observed.live & ~np.isnan(observed.effect)):
        warn(f"{constant} voxels do not vary between subjects, and get z = 0 and p = 1.")
    if np.isnan(observed.effect[sample.partial]).any():
        warn(
            "In some voxels too few subjects of one group or level have data for a test. "
            "There the effect is n/a, and p = 1."
        )


def run_test(
    fit: Fit,
    design: ContrastDesign,
    adjustment: Adjustment,
    settings: Settings,
    domain: Domain | None,
    mapper: Mapper,
    progress: Progress | None,
) -> Inference:
    """Test a design in each voxel and region; with a ``domain``, by TFCE and cluster mass too."""
    sample, prior_df = fit.sample, settings.prior_df
    if domain:
        size, flips = len(sample.region_of), settings.n_permutations
        require(domain.size == size, f"mask must have {size} voxels", domain.size)
        require(flips > 0, "clusters need at least 1 permutation", flips)
    alternative = "two-sided" if design.omnibus else settings.alternative
    side = SIDES[alternative]
    observed, means, levels = observe_voxels(sample, design)
    _warn_of_untested(sample, observed)
    draws = _draw(design, side, settings)
    correct_skew = settings.resampling == "auto" and prior_df > 0
    live, count = observed.live, len(design.differences)
    df, root, fwhm, tfce = design.variance_df(), np.sqrt(count), np.nan, None
    if domain:
        domain = domain if live.all() else domain.subset(live)
        tfce = Tfce.on(domain)
        fwhm, share = choose_kernel(observed.residuals, domain.coordinates, tfce.graph, df)
        prior_df *= share
    if domain and tfce and not np.isnan(fwhm):
        pooling, wide = (
            local_pooling(domain.coordinates, tfce.graph, fwhm * times) for times in (1, WIDER)
        )
    else:
        pooling = wide = regional_pooling(sample.region_of[live])
    df += prior_df
    edge_p = pvalues.parametric_p(discovery.EDGES / root, count, df, abs(side))
    edge_p[0] = 1  # this bin holds the other tail too
    threshold = pvalues.critical_value(settings.cluster_p, count, df, side) * root
    asked = Summaries(side, edge_p, tfce, threshold if domain else np.nan)
    forms = make_forms(design, prior_df)
    tester = Tester(sample, fit.covariance, design, forms, side, draws, correct_skew)
    skewness = tester.skewness(observed, wide)
    statistics, null = resample(
        design, observed, pooling, forms, skewness, draws, asked, mapper, progress
    )
    voxels = tester.voxel_table(observed, statistics, null, df, skewness)
    oriented = pvalues.orient_by_tail(statistics[1], side)
    bound = discovery.DiscoveryBound.calibrate(oriented, edge_p, null.simes, LEVEL)
    clusters = tfce_clusters = None
    if domain:
        columns, clusters, tfce_clusters = spatial_tests(statistics[1], null, asked, bound)
        voxels = voxels.assign(**{k: spread(v, live, fill) for k, (v, fill) in columns.items()})
    sandwich = needs_sandwich(design, observed.noise)
    regions, region_maxima = tester.region_table(observed, means, levels, fit.large, sandwich)
    maxima = {
        "max_statistic": null.maxima,
        "max_region_statistic": region_maxima,
        "max_cluster_mass": null.masses,
        "max_tfce": null.tfce,
    }
    return Inference(
        voxels=voxels,
        regions=regions,
        clusters=clusters,
        null=pd.DataFrame(maxima),
        subjects=np.unique(design.subjects),
        resampling="bootstrap" if draws.bootstrap else "flips",
        exhaustive=draws.exhaustive,
        omnibus=design.omnibus,
        alternative=alternative,
        regional_method="sandwich" if sandwich else "least squares",
        cluster_threshold=float(asked.threshold),
        tfce_clusters=tfce_clusters,
        blocks=len(design.cells),
        covariate=adjustment.tested,
        adjusted_for=adjustment.adjusted_for,
        confounded=adjustment.confounded,
        pooling_fwhm=fwhm,
        pooling_limit=borrowing_limit(design.cells),
        skew_corrected=correct_skew,
        _live=live,
        _bound=bound,
    )
