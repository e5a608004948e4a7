"""Fit the foci model to one map, and write what it adds to a smoother's results."""

from dataclasses import asdict

import numpy as np

from bids_spatial.api.smoothing import locate_foci
from bids_spatial.dataset.io.images import read_mask
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.formats import load_arrays
from bids_spatial.derivatives.outputs import foci as outputs
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.smoothing.methods.foci import FociFit
from bids_spatial.workflows.participant.maps import SubjectMap
from bids_spatial.workflows.participant.smoothing.results import write_fit
from bids_spatial.workflows.participant.smoothing.steps import fit_maps, prepare_step
from bids_spatial.workflows.runtime.context import Context


def run(source: SubjectMap, context: Context) -> None:
    """Write the foci of one map."""
    options = context.options.foci
    inputs = filter(None, (source.path, source.mask, source.residuals, options.foci_prior_mask))
    settings = {key.removeprefix("foci_"): value for key, value in options.settings().items()}
    step = prepare_step("foci", source, context, inputs, **settings)
    if source.is_pet:
        step.skip("foci stand out from a level of zero, which PET uptake does not have")
    elif not step.is_current():
        with step:
            _write(step, _fit(step, source, context), source, context)


def _fit(step: Step, source: SubjectMap, context: Context) -> FociFit:
    values, domain = source.read()
    landmarks = source.anatomy.on(domain)
    regions = landmarks.regions
    fit = fit_maps(
        step,
        values,
        domain,
        context,
        prior_mask=_prior_mask(context, domain),
        residuals=load_arrays(source.residuals)["residuals"] if source.residuals else None,
        regions=domain.unmask(regions.labels),
        **context.options.foci.model_settings(),
    )
    assert isinstance(fit, FociFit)
    atlas = domain.unmask(regions.labels * regions.in_atlas)
    return locate_foci(fit, landmarks.masker, atlas, regions.names)


def _prior_mask(context: Context, domain: Domain) -> np.ndarray | None:
    path = context.options.foci.foci_prior_mask
    region = read_mask(path, domain.grid) if path else None
    if region is not None and not region[domain.mask].any():
        raise BadDataError(
            f"{path} lies outside the brain mask. Give a region in the data's space."
        )
    return region


def _write(step: Step, fit: FociFit, source: SubjectMap, context: Context) -> None:
    step.summarise(summary := _summary(fit))
    step.metadata |= {
        "Prior": {key: getattr(summary, key) for key in ("shapes", "height_sd", "max_count")},
        "Noise": summary.noise,
        "Acceptance": summary.acceptance,
    }
    write_fit(step, fit, source, context.options)
    for output in (outputs.POSITIVE, outputs.NEGATIVE, outputs.PARENT, outputs.MCSE):
        step.write_map(output, getattr(fit, str(output.stat)), fit.domain)
    tables = {outputs.COUNTS: fit.counts, outputs.FOCI: fit.foci, outputs.REGIONS: fit.regions}
    for output, table in tables.items():
        step.write_table(output, output.select(table))


def _summary(fit: FociFit) -> outputs.FociSummary:
    posterior, noise = fit.counts["posterior"].to_numpy(), fit.noise
    lower, upper = np.searchsorted(np.cumsum(posterior), [0.025, 0.975])
    return outputs.FociSummary(
        shapes={key: v for key, v in asdict(fit.shapes).items() if v != np.inf},
        height_sd=fit.height_sd,
        max_count=len(posterior) - 1,
        noise=outputs.NoiseSummary(
            noise.source,
            noise.correlation.tolist(),
            noise.interaction.tolist(),
            float(np.median(noise.sd)),
            noise.clipped,
        ),
        acceptance=fit.acceptance,
        count=outputs.CountSummary(posterior.argmax(), lower, upper, posterior[0]),
    )
