"""Fit the spatio-temporal group model, and test it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bids_spatial.api.families import TestFamily, run_tests
from bids_spatial.api.group_tests import SpatiotemporalTest
from bids_spatial.api.images import Images
from bids_spatial.api.labels import anatomy_of, read_regions, with_names
from bids_spatial.api.maps import MIN_COVERAGE, Maps, as_maps
from bids_spatial.api.masker import Masker
from bids_spatial.api.ordering import joins_subjects
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.rois import RegionsOfInterest, read_roi
from bids_spatial.design.choice import choose_tests
from bids_spatial.design.hypotheses import Hypothesis, find_test, list_tests, no_such_test
from bids_spatial.design.observations import named_columns, observe
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.regions import Regions
from bids_spatial.models.spatiotemporal.contrasts import make_design
from bids_spatial.models.spatiotemporal.fit import Fit, fit_model
from bids_spatial.models.spatiotemporal.inference import Settings, run_test
from bids_spatial.models.spatiotemporal.sample import as_sample
from bids_spatial.tasks import Mapper, Progress


@dataclass(frozen=True, eq=False, repr=False)
class SpatiotemporalFit(ImageResult):
    """The fitted model. It refers to the maps that it was given, so leave those unchanged.

    Attributes
    ----------
    parameters : DataFrame
        A row for each group and region: ``group``, ``region``, ``rho``, ``xi``, ``phi2``,
        ``spatial_corr``, ``temporal_corr``, the ML or REML criterion ``loglik`` without its
        term in ln(2 pi), and the numbers of ``voxels`` and of ``subjects`` with every session.
        With one session, ``xi`` and ``temporal_corr`` are NaN.
    groups : the groups, in the order that weights follow; ``("all",)`` if none were given
    covariates : the covariates' names
    tests : what each test of the design asks, in words, by the label that `test` takes
    estimator : ``reml`` or ``ml``
    """

    _estimate: Fit
    _data: Maps
    _regions: Regions
    _refit: Callable[..., "SpatiotemporalFit"]

    groups = Held[tuple[Any, ...]]("sample.study.groups")
    estimator = Held[str]()

    @property
    def parameters(self) -> pd.DataFrame:
        return with_names(self._estimate.parameters, self._names)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self._estimate.sample.study.covariates)

    @property
    def tests(self) -> dict[str, str]:
        offered = self._offered.items()
        return {label: test.description for label, test in offered if test.when == "always"}

    @cached_property
    def _offered(self) -> dict[str, Hypothesis]:
        return list_tests(self._estimate.sample.study)

    @public
    def test(
        self,
        sessions: Any = None,
        n_permutations: int = 5000,
        seed: int = 0,
        *,
        groups: Any = None,
        covariate: str | int | None = None,
        alternative: str = "two-sided",
        mask: Any = None,
        domain: Domain | None = None,
        cluster_p: float = 0.001,
        prior_df: float = 15.0,
        resampling: str = "auto",
        mapper: Mapper = map,
        progress: Progress | None = None,
    ) -> SpatiotemporalTest:
        """Test a term of the design, or a weighted sum of the sessions, in every voxel and region.

        Without ``groups`` or ``covariate``, the effect is the mean of that sum over all subjects,
        whether or not the model has groups. Every test allows for the model's groups and
        covariates, and uses each subject who has the sessions whose weight is not zero.

        Parameters
        ----------
        sessions : (sessions,) weights, such as ``[-1, 1]`` for a change; default: their mean.
            ``"trend"`` is the slope over time, and ``"differ"`` any difference among the sessions.
            Those two use whichever sessions a subject has, if there are two or more.
            Or a label from `tests`, such as ``"armBySession"``, or its term, ``"arm:session"``.
        n_permutations : number of sign flips; all are taken if there are no more than that.
            0 gives only effects, z, regional p and the published tests.
        seed : seed of the flips
        groups : weights in the order of `groups`, or by name, as in
            ``{"patient": 1, "control": -1}``; or ``"differ"``, which is the second group minus
            the first, or any difference among three or more
        covariate : name or position of a covariate: tests its slope, or whether its levels differ;
            with ``groups``, whether that differs between them. One that varies between sessions
            has the parts ``<name>_between`` and ``<name>_within``; in a test of change, its bare
            name means the latter, unless that is confounded with the visit.
        alternative : ``two-sided``, ``greater`` or ``less``; omnibus tests have no side
        mask : for a fit to images, a smaller mask to test and correct within. For a fit to arrays,
            the voxels in the order of ``volume[mask]``; without it there is no TFCE, cluster mass
            or discovery bound, and variances are pooled by region, not locally.
        domain : where the maps lie, in place of a mask
        cluster_p : the voxel-level p at which clusters form
        prior_df : degrees of freedom ``d0`` given to the pooled variance, whose weight is
            ``d0 / (d0 + df)``; 0 gives the plain t
        resampling : ``auto`` flips signs, and corrects the statistic for skew unless ``prior_df``
            is 0; ``flips`` leaves that correction out; ``bootstrap`` resamples the subjects
        mapper : runs the blocks of flips, as the built-in ``map`` does
        progress : told the blocks done, and their total

        Returns
        -------
        `SpatiotemporalTest`

        References
        ----------
        Smith and Nichols (2009); Nichols and Holmes (2002); Derado, Bowman and Kilts (2010).

        Examples
        --------
        >>> st = bs.fit_st(maps, groups=["control", "patient"] * 5)
        >>> interaction = st.test([-1, 1], groups={"patient": 1, "control": -1}, n_permutations=99)
        >>> interaction.to_image("p_tfce").to_filename("p.nii.gz")
        """
        settings = Settings(n_permutations, seed, alternative, cluster_p, prior_df, resampling)
        fit = self if mask is None else self._within(mask)
        if fit._masker and not domain and (n_permutations or mask is not None):
            domain = fit._masker.domain
        design = make_design(fit._estimate.sample.study, self._asked(sessions, groups, covariate))
        estimate = run_test(fit._estimate, *design, settings, domain, mapper, progress)
        return SpatiotemporalTest(
            estimate, fit._data, fit._anatomy, _masker=fit._masker, _names=fit._names
        )

    @public
    def test_all(
        self,
        tests: Sequence[str] | None = None,
        conjunctions: Mapping[str, Sequence[str]] | None = None,
        **settings: Any,
    ) -> TestFamily:
        """Run the design's tests, and correct across them as the command does.

        An omnibus test of a formula that finds something is followed by its pairwise comparisons.

        Parameters
        ----------
        tests : the labels to run (default: those of `tests`)
        conjunctions : for each new label, those of the tests that must all find an effect
        settings : further arguments of `test`, such as ``n_permutations``

        Returns
        -------
        `TestFamily`, whose ``table`` has each test's adjusted p.

        References
        ----------
        Holm (1979); Nichols et al. (2005).

        Examples
        --------
        >>> arms = {"arm": ["control", "patient"] * 5}
        >>> st = bs.fit_st(maps, covariates=arms, formula="arm * session")
        >>> family = st.test_all(n_permutations=99)
        >>> family["armBySession"].to_image("p_tfce").to_filename("p.nii.gz")
        """
        names = [tests] if isinstance(tests, str) else tests
        choice = choose_tests(self._offered, names, conjunctions or {})
        return TestFamily.of(list(run_tests(choice, partial(self.test, **settings))))

    @public
    def roi(self, regions: Mapping[str, Any]) -> RegionsOfInterest:
        """Choose regions of interest, of any size, to list their values and to test them.

        Parameters
        ----------
        regions : for each name, a mask image, the name or label of a region of the atlas,
            ``(x, y, z, radius)`` in mm, or (voxels,) booleans

        Returns
        -------
        `RegionsOfInterest`

        Examples
        --------
        >>> values = bs.fit_st(maps).roi({"centre": (0, 0, 0, 9)}).values
        """
        if not isinstance(regions, Mapping) or not regions:
            raise BadDataError("regions must map names to regions, as in {'hand': 'hand.nii.gz'}.")
        masks = {n: read_roi(n, own, self._masker, self._regions) for n, own in regions.items()}
        columns = self._estimate.sample.study.columns
        return RegionsOfInterest(masks, self._data, self._regions, columns, self._refit)

    @public
    def bootstrap(self, n_resamples: int = 200, seed: int = 0) -> pd.DataFrame:
        """Give `parameters` with ``spatial_corr_se`` and ``temporal_corr_se``.

        These are standard deviations over refits to whole subjects, resampled within each group.

        Returns
        -------
        A copy of `parameters`, with the two further columns.

        Examples
        --------
        >>> table = bs.fit_st(maps).bootstrap(100)
        """
        return with_names(self._estimate.bootstrap(n_resamples, seed), self._names)

    def _asked(self, sessions: Any, groups: Any, covariate: Any) -> Hypothesis:
        if isinstance(sessions, Hypothesis):
            return sessions
        is_alone = groups is None and covariate is None
        if sessions is None and is_alone and self._estimate.sample.study.formula:
            return Hypothesis(term={})
        if isinstance(sessions, str) and is_alone:
            if found := find_test(sessions, self._offered):
                return found
            if sessions not in ("trend", "differ"):
                problem = no_such_test(sessions, list(self.tests))
                raise BadDataError(f"{problem} Or give weights, 'trend' or 'differ'.")
        return Hypothesis(sessions=sessions, groups=groups, covariate=covariate)

    def _within(self, mask: Any) -> "SpatiotemporalFit":
        """Give the fit of the voxels in a mask. For bare arrays, the mask says where they lie."""
        if not (self._masker and self._masker.placed):
            return replace(self, _masker=Masker.of(mask))
        keep = self._masker.read_mask(mask)[self._masker.domain.mask]
        if not keep.any():
            raise BadDataError("The mask holds none of the voxels that were fitted.")
        if keep.all():
            return self
        return self._refit(self._data.subset(keep), self._regions.subset(keep))

    @cached_property
    def _anatomy(self) -> Anatomy | None:
        masker = self._masker
        return anatomy_of(self._regions, masker) if masker and masker.placed else None

    def _maps(self) -> Mapping[str, Any]:
        index, maps = self._estimate.sample.region_of, {"region": self._regions.labels}
        for name in ("spatial_corr", "temporal_corr"):
            by_group = self.parameters[name].to_numpy().reshape(len(self.groups), -1)[:, index]
            maps[name] = by_group[0] if len(self.groups) == 1 else by_group
        return maps

    def _summary(self) -> str:
        sample = self._estimate.sample
        parts = ["{} subjects x {}".format(*sample.present.shape), f"{len(sample.labels)} regions"]
        parts += [f"groups {', '.join(map(str, self.groups))}"] * (len(self.groups) > 1)
        parts += [f"covariates {', '.join(self.covariates)}"] * bool(self.covariates)
        return ", ".join(parts)


@public
@joins_subjects
def fit_st(
    maps: "Images | Maps",
    regions: "Images | Regions | None" = None,
    groups: Any = None,
    covariates: Any = None,
    estimator: str = "reml",
    *,
    mask: "Images | None" = None,
    mesh: Any = None,
    min_voxels: int = 20,
    blocks: Any = None,
    times: Any = None,
    min_coverage: float = MIN_COVERAGE,
    formula: str | None = None,
    factors: Any = None,
    adjust: Sequence[str] = (),
) -> SpatiotemporalFit:
    """Fit the spatio-temporal model to subjects' maps, ready for group tests. Nothing is smoothed.

    Parameters
    ----------
    maps : a list with each subject's image, or each one's list of sessions (None where absent);
        one 4-D image of subjects; or a (subjects, sessions, voxels) array, NaN where absent
    regions : an atlas, as for ``--atlas``, or (voxels,) integer labels, where 0 is a label like
        any other (default: an automatic parcellation)
    groups : (subjects,) labels, ordered naturally unless they are a pandas categorical
    covariates : a DataFrame, a mapping of names to values, or a (subjects, columns) array, whose
        columns are named ``x0``, ``x1`` and so on. Words and pandas categoricals are categories,
        and so is a column named as in ``"C(site)"``.
        A mapping's values may be (subjects, sessions). Rows are joined to the maps by their subject
        labels, if both have them, and otherwise go by position.
    estimator : ``reml``, or ``ml`` as in the paper
    mask : the voxels to use (default for images: those with enough coverage)
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name
    min_voxels : smaller regions get NaN parameters and regional tests; their voxels are tested
    blocks : (subjects,) labels of families or other blocks, whose members may be correlated.
        A subject without a label is related to nobody.
    times : (subjects, sessions) or (sessions,) numbers for ``test("trend")``; default: 0, 1, 2...
    min_coverage : a voxel that some maps lack is tested on the other subjects, if they are at
        least this share of all
    formula : the design, as in ``"arm * session + C(site)"``. Its names are columns of
        ``covariates``, ``factors``, ``group`` for the ``groups``, or ``session`` for the order of
        each subject's maps. Columns that it does not name are not used.
    factors : for a formula with several factors within subjects, a DataFrame or mapping that
        gives each of a subject's maps its levels, as in
        ``{"session": ["pre", "pre", "post", "post"], "task": ["a", "b", "a", "b"]}``
    adjust : columns of ``covariates`` that every test is adjusted for, and that none is of

    Returns
    -------
    `SpatiotemporalFit`, whose ``test`` gives the maps.

    References
    ----------
    Derado, Bowman and Kilts (2010).

    Examples
    --------
    >>> st = bs.fit_st(maps, "atlas.nii.gz", groups=["control", "patient"] * 5)
    >>> change = st.test([-1, 1], n_permutations=99)
    >>> change.to_image("p_tfce").to_filename("p.nii.gz")
    """
    data = as_maps(maps, mask, mesh, min_coverage)
    regions, masker = read_regions(regions, data.masker)
    data = replace(data, masker=masker)
    if formula is not None:
        shape = data.values.shape[:2]
        known = {name: own.to_numpy().reshape(shape) for name, own in data.table.items()}
        covariates = known | named_columns(covariates)
    design = {"groups": groups, "covariates": covariates, "blocks": blocks, "times": times}
    design |= {"formula": formula, "factors": factors, "adjust": adjust}
    describe = partial(observe, sessions=data.sessions, **design)
    sample = as_sample(data.values, regions.labels, describe, min_coverage)
    settings: dict[str, Any] = {
        "estimator": estimator,
        "min_voxels": min_voxels,
        "min_coverage": min_coverage,
    }
    refit = partial(fit_st, **design, **settings)
    estimate = fit_model(sample, estimator, min_voxels)
    return SpatiotemporalFit(estimate, data, regions, refit, _masker=masker, _names=regions.names)
