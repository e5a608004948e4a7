"""The tables of voxels and of regions: calibrated p-values, with the published ones beside them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_spatial.inference import discovery, pvalues
from bids_spatial.inference.resampling import Draws
from bids_spatial.models.spatiotemporal.covariance import Covariance
from bids_spatial.models.spatiotemporal.design import ContrastDesign
from bids_spatial.models.spatiotemporal.forms import Forms
from bids_spatial.models.spatiotemporal.null import Null, Summaries, resample
from bids_spatial.models.spatiotemporal.observed import Observed, limits, observe
from bids_spatial.models.spatiotemporal.pooling import Pooling, regional_pooling
from bids_spatial.models.spatiotemporal.regional import least_squares_test, sandwich_test, wald
from bids_spatial.models.spatiotemporal.sample import Sample
from bids_spatial.models.spatiotemporal.skew import estimate_skewness

_POOLED_BELOW = 0.01
"""A voxel's own flips resolve its p down to about here; the tail comes from those of all voxels."""


@dataclass(frozen=True, eq=False)
class Tester:
    """What the three levels of one test share."""

    sample: Sample
    covariance: Covariance
    design: ContrastDesign
    forms: Forms
    side: int
    draws: Draws
    correct_skew: bool

    @property
    def count(self) -> int:
        """How many differences the null sets to zero."""
        return len(self.design.differences)

    def skewness(self, observed: Observed, pooling: Pooling) -> np.ndarray:
        """Give the (estimators, live) skewness that the test allows for."""
        if self.correct_skew and observed.live.any():
            return estimate_skewness(self.design, observed, pooling)
        return np.zeros((len(self.design.estimators), observed.live.sum()))

    def published_p(self, estimates: np.ndarray, *, regional: bool) -> np.ndarray:
        """Apply the Wald test of Derado et al. (2010), section 3.4, with its degrees of freedom."""
        design, sample, sessions = self.design, self.sample, self.design.sessions
        variances = self.covariance.session_variances()[regional]
        along_mean = sessions.sum(axis=1) ** 2 / sessions.shape[1]
        strata = np.array([along_mean, np.square(sessions).sum(axis=1) - along_mean])
        contrasts = design.differences @ design.estimators
        group_of = sample.group_of[design.subjects]
        covariances = np.zeros((len(sample.labels), self.count, self.count))
        for group in np.unique(group_of):
            own = np.einsum("kn,in,jn->kij", strata * (group_of == group), contrasts, contrasts)
            covariances += np.tensordot(variances[group], own, 1)
        df = (
            sessions.shape[1]
            * design.residual_df
            * (np.maximum(sample.sizes, 1) if regional else 1)
        )
        if not regional:
            covariances = covariances[sample.region_of] * sample.coverage[:, None, None]
        statistic = wald(design.differences @ estimates, covariances)
        return pvalues.parametric_p(statistic, self.count, df, self.side)

    def voxel_p(self, statistics: np.ndarray, null: Null) -> np.ndarray:
        """Give the (live,) uncorrected p.

        A voxel's own p is the larger of two. That of the plain statistic holds whatever the other
        voxels do; that of the pooled-variance one is safer where a few subjects make the variance.
        """
        design, floor = self.design, 1 / (1 + len(null.maxima))
        p = (1 + null.counts.max(axis=0)) / (1 + len(null.maxima))
        if self.draws.bootstrap:  # one voxel's own bootstrap is too narrow in small samples
            df = min(design.degrees_of_freedom(*p) for p in design.parts(design.test_weights))
            plain = statistics[0].astype(float) / np.sqrt(self.count)
            p = np.maximum(p, pvalues.parametric_p(plain, self.count, df, self.side))
        oriented, limit = (
            pvalues.orient_by_tail(statistics[1], self.side),
            max(_POOLED_BELOW, floor),
        )
        tail = p <= limit
        if tail.any():
            p[tail] = np.minimum(discovery.pooled_p(oriented, null.histogram)[tail], limit)
        return p

    def voxel_table(
        self,
        observed: Observed,
        statistics: np.ndarray,
        null: Null,
        df: float,
        skewness: np.ndarray,
    ) -> pd.DataFrame:
        """Tabulate the voxels."""
        live, statistic = observed.live, spread(statistics[1], observed.live, 0)
        p = p_fwe = np.full(len(live), np.nan)
        skewness = spread(skewness[0], live, 0)
        if len(null.maxima):
            p = spread(self.voxel_p(statistics, null), live, 1)
            oriented = pvalues.orient_by_tail(statistic, self.side)
            p_fwe = np.maximum(pvalues.familywise_p(oriented, null.maxima), p)
        q = np.where(live, pvalues.false_discovery_q(np.where(live, p, np.nan)), p)
        return pd.DataFrame(
            {
                "effect": observed.effect,
                "z": pvalues.z_scores(statistic / np.sqrt(self.count), self.count, df),
                "p": p,
                "q_fdr": np.minimum(q, p_fwe),  # on smooth maps the latter may be the smaller
                "p_fwe": p_fwe,
                "p_published": self.published_p(observed.estimates, regional=False),
                "statistic": statistic,
                "region": self.sample.labels[self.sample.region_of],
                **limits(self.design, observed.effect, observed.se, observed.df, skewness),
            }
        )

    def region_table(
        self,
        voxels: Observed,
        means: np.ndarray,
        levels: np.ndarray,
        large: np.ndarray,
        sandwich: bool,
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Test the ``large`` regions' (rows, regions) means. Also give each flip's maximum."""
        design, regions = self.design, np.arange(len(large))
        observed = observe(design, [(regions, means * large, levels)], len(regions))
        live = observed.live
        observed = replace(observed, noise=voxels.noise, null_noise=voxels.null_noise)
        pooling = regional_pooling(np.zeros(live.sum()))  # of skewness alone
        forms = self.forms._replace(shrinkage=np.zeros_like(self.forms.shrinkage))
        skewness, asked = self.skewness(observed, pooling), Summaries(self.side)
        own, null = resample(design, observed, pooling, forms, skewness, self.draws, asked)
        statistic, df = (sandwich_test if sandwich else least_squares_test)(design, means)
        p = np.where(live, pvalues.parametric_p(statistic, self.count, df, self.side), 1)
        p_fwe = pvalues.familywise_p(pvalues.orient_by_tail(own[1], self.side), null.maxima)
        se = observed.se.copy()
        if not design.omnibus:  # limits that agree with the test
            np.divide(observed.effect, statistic, out=se, where=live & (statistic != 0))
        columns = {
            "effect": observed.effect,
            "z": np.where(live, pvalues.z_scores(statistic, self.count, df), 0),
            "p": p,
            "q_fdr": pvalues.false_discovery_q(np.where(large, p, np.nan)),
            "p_fwe": np.maximum(spread(p_fwe, live, 1), p) if len(null.maxima) else np.nan,
            "p_published": self.published_p(observed.estimates, regional=True),
            "df": np.where(live, df, np.nan),
            **limits(design, observed.effect, se, observed.df if design.omnibus else df),
        }
        results = {name: np.where(large, values, np.nan) for name, values in columns.items()}
        table = {"region": self.sample.labels, "voxels": self.sample.sizes, **results}
        return pd.DataFrame(table), null.maxima


def spread(values: np.ndarray, live: np.ndarray, fill: float) -> np.ndarray:
    """Put (live,) values in their places among all columns."""
    whole = np.full(len(live), fill, dtype=float if values.dtype.kind == "f" else int)
    whole[live] = values
    return whole
