"""Load a run for any analysis, less the volumes and voxels whose values make no sense."""

from dataclasses import replace

import numpy as np

from bids_spatial.api.runs import screen_series
from bids_spatial.dataset.first_level.runs import Run, load_run
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm.design import RunDesign


def load_series(
    run: Run, design: RunDesign, domain: Domain, *, percent: bool
) -> tuple[np.ndarray, Run, RunDesign]:
    """Give (kept volumes, voxels) values, with the run and the design that go with them.

    The volumes that `screen_series` takes out count as scrubbed.
    """
    series, used = screen_series(
        run.image.path, load_run(run, domain), design, domain, percent=percent
    )
    scrubbed = run.confounds.scrubbed | (design.keep & ~used.keep)
    return series, replace(run, confounds=replace(run.confounds, scrubbed=scrubbed)), used
