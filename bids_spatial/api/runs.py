"""One scan's runs: screen and fit each in turn, pool them, and test the pooled contrasts."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_spatial.dataset.first_level.smoothness import check_residuals
from bids_spatial.derivatives.atomic import as_output_error
from bids_spatial.entities import some
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.activation import Activation
from bids_spatial.inference.contrast import detect_with_residuals, surrogate_count
from bids_spatial.inference.surrogates import MeasuredNull
from bids_spatial.models.glm.artefacts import bad_volumes, dark_voxels
from bids_spatial.models.glm.contrast import ContrastMaps, PooledContrast, t_without_leak
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import RunFit, fit_run
from bids_spatial.models.glm.timing import Timing, fit_timing
from bids_spatial.models.laterality import NullSample

logger = logging.getLogger(__name__)

_USUAL_DARK = 0.001  # of the voxels; the rim of a good mask has fewer, and they are only logged


class TestedMap(NamedTuple):
    """An unsmoothed (elements,) map with its tests, and whatever else its fit left.

    Attributes
    ----------
    nulls : some of the null maps, if they were measured from residuals
    variance : (elements,) of the effect
    runs : the map of each run
    f : (elements,) of an F contrast, whose z has no sign
    delay : (elements,) the fitted timing, in seconds later than the designs
    """

    z: np.ndarray
    tests: Activation
    nulls: NullSample | None = None
    variance: np.ndarray | None = None
    runs: tuple[np.ndarray, ...] = ()
    f: np.ndarray | None = None
    delay: np.ndarray | None = None

    @property
    def null(self) -> str:
        """``measured`` from residuals, or ``approximate``, from the map alone."""
        return "approximate" if self.nulls is None else "measured"


class PooledRuns:
    """Sums over the runs fitted so far, so that only one run is ever in memory.

    Contrasts are known by their labels. Their null maps wait in ``folder``, as they can be large.
    Results are for the elements of `domain`, but each run's ``timings`` for all ``loaded`` ones.
    """

    def __init__(self, loaded: Domain, folder: str, seed: int, *, keep_runs: bool) -> None:
        self.loaded, self.valid = loaded, np.ones(loaded.size, bool)
        self.timings: list[Timing] = []
        self._folder, self.seed, self._keep_runs = Path(folder), seed, keep_runs
        self._stated: dict[str, PooledContrast] = defaultdict(PooledContrast)
        self._adjusted: dict[str, PooledContrast] = defaultdict(PooledContrast)
        self._run_z: dict[str, list[np.ndarray]] = {}
        self._nulls: dict[str, MeasuredNull] = {}  # all but their maps

    @cached_property
    def domain(self) -> Domain:
        """Once all runs are in: the ``loaded`` elements that were ``valid`` in every one."""
        return self.loaded.subset(self.valid)

    def add(
        self,
        name: Path | str,
        series: np.ndarray,
        design: RunDesign,
        contrasts: Mapping[str, np.ndarray],
        repetition_time: float,
        *,
        percent: bool,
        noise_model: str = "arp",
    ) -> RunFit:
        """Fit a run as `fit_run` does, which **overwrites** ``series`` with the residuals.

        The timing is fitted first, if the design has ``responses``.
        A t contrast is (columns,) weights, and an F contrast (rows, columns).
        """
        matrix = np.vstack([np.empty((0, len(design.names))), *contrasts.values()])
        given = series, design, matrix, self.loaded, repetition_time
        self.timings.append(timing := fit_timing(series, design, self.loaded))
        try:
            fit = fit_run(
                *given,
                percent=percent,
                noise_model=noise_model,
                shift=timing.shift,
                delays=timing.delays,
            )
        except BadDataError as error:
            raise BadDataError(f"{name}: {error}.") from None
        self.valid &= np.isfinite(fit.mean)
        if not self.valid.any():
            raise BadDataError(
                f"{name} has no voxel in its mask that varies in every run. "
                "Check that the mask belongs to it."
            )
        check_residuals(name, fit.residuals, self.loaded)
        start = 0
        for label, weights in contrasts.items():
            rows = slice(start, start := start + len(np.atleast_2d(weights)))
            self._add_contrast(label, fit, rows)
        return fit

    @property
    def delays(self) -> np.ndarray:
        """(elements,) the fitted delay in seconds, averaged over runs."""
        return np.mean([timing.delays[self.valid] for timing in self.timings], axis=0)

    def maps(self, label: str) -> ContrastMaps:
        """Give the estimates of a t or F contrast."""
        return self._stated[label].maps(np.flatnonzero(self.valid))

    def test(self, label: str) -> TestedMap:
        """Test a t or F contrast against its null maps."""
        maps, adjusted = self.maps(label), self._adjusted[label]
        t = t_without_leak(maps, adjusted.maps(np.flatnonzero(self.valid)), self.domain)
        null, z = self._null(label, adjusted.weight), maps.z
        sample = NullSample.of(null.z)
        tests = detect_with_residuals(t, maps.dof, null, self.domain, written=z, seed=self.seed)
        if len(t) > 1:
            return TestedMap(z, tests, sample, f=maps.f)
        runs = tuple(each[self.valid] for each in self._run_z.get(label, ()))
        return TestedMap(z, tests, sample, maps.variance[0], runs)

    def _add_contrast(self, label: str, fit: RunFit, rows: slice) -> None:
        count = rows.stop - rows.start
        self._stated[label].add(fit, rows)
        weight = self._adjusted[label].add(fit.beyond_latency(rows), rows)
        # Every run gets the same seed, so that runs of one design get the same surrogates.
        rng = np.random.default_rng(self.seed)
        self._add_null(label, fit.null(rows, surrogate_count(count), rng).weighted(weight))
        if self._keep_runs and count == 1:
            self._run_z.setdefault(label, []).append(fit.estimate(rows).z.astype(np.float32))

    def _add_null(self, label: str, null: MeasuredNull) -> None:
        path = self._path(label)
        if label in self._nulls:
            np.add(null.maps, np.load(path, mmap_mode="r"), out=null.maps)
            null = replace(null, products=null.products + self._nulls[label].products)
        self._nulls[label] = replace(null, maps=np.empty(0))
        with as_output_error(path):
            np.save(path, null.maps)

    def _null(self, label: str, weight: np.ndarray) -> MeasuredNull:
        maps = np.load(self._path(label), mmap_mode="r")
        return replace(self._nulls[label], maps=maps).pooled(weight, self.valid)

    def _path(self, label: str) -> Path:
        return self._folder / f"{label.encode().hex()[:200]}.npy"  # labels may differ only in case


def screen_series(
    path: Path, series: np.ndarray, design: RunDesign, domain: Domain, *, percent: bool
) -> tuple[np.ndarray, RunDesign]:
    """Take blank and spiking volumes out of (kept volumes, elements) values, and out of the design.

    For ``percent`` scaling, elements too dark for it become zero. ``series`` is **overwritten**.
    """
    blank, spiking = bad_volumes(series)
    if (bad := blank | spiking).any():
        volumes = np.flatnonzero(design.keep)
        kinds = {"blank": volumes[blank], "spiking": volumes[spiking]}
        found = " and ".join(
            f"{kind} volumes ({some(map(str, own), 8)})" for kind, own in kinds.items() if own.size
        )
        try:
            if bad.mean() > 0.5:
                raise BadDataError("they are most of the run")
            design = design.without_volumes(np.isin(np.arange(len(design.keep)), volumes[bad]))
        except BadDataError as error:
            raise BadDataError(
                f"{path} has {found}, and {error}. Preprocess it again, or leave it out with "
                "--bids-filter-file."
            ) from None
        warn(f"{path.name} has {found}, counting from 0. They are left out.")
        for row, source in enumerate(np.flatnonzero(~bad)):  # in place, to spare a second copy
            series[row] = series[source]
        series = series[: np.count_nonzero(~bad)]
    if percent and (dark := dark_voxels(series)).any():
        place = ", ".join(f"{mm:.0f}" for mm in domain.coordinates[dark][0])
        (warn if dark.mean() > _USUAL_DARK else logger.debug)(
            f"{path.name}: {dark.sum():,} voxels, such as the one at ({place}) mm, have a mean too "
            "near 0 for percent signal change, and are left out."
        )
        series[:, dark] = 0
    return series, design
