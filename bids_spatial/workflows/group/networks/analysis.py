"""What task maps and resting scans share: choose the sets of networks, test them, and write."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.masker import Masker
from bids_spatial.api.network_sets import NetworkSet, from_parcels, read_networks
from bids_spatial.api.network_tests import NetworkValidation, Prepared
from bids_spatial.dataset.atlases.atlas import TILES, Atlas, find_atlas
from bids_spatial.dataset.io.images import read_header
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import networks as outputs
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.regions import Regions
from bids_spatial.options import Options
from bids_spatial.options.networks import NetworkOptions

_MIN_SUBJECTS_TO_LEARN = 3  # one to learn on, and the two that a correlation needs


def skip_reasons(options: Options, subjects: int, *, resting: bool) -> dict[str, str | None]:
    """For each kind of networks that is wanted, why the data do not support it, or None."""
    found: dict[str, str | None] = {}
    # Automatic parcels are arbitrary, so they are tested only on request.
    usual = ["atlas"] * bool(options.group.atlas) + ["ward"] + ["ica"] * resting
    for kind in options.networks.networks or usual:
        found[kind] = None
        if kind == "ica" and not resting:
            found[kind] = "group ICA needs resting-state series, and this task has maps"
        elif kind != "atlas" and subjects < _MIN_SUBJECTS_TO_LEARN:
            found[kind] = (
                f"learning {kind} networks on some subjects and testing them on the others takes "
                f"at least {_MIN_SUBJECTS_TO_LEARN}, not {subjects}; --atlas or "
                "--network-image gives networks that need no learning"
            )
    if options.networks.network_image:
        found["image"] = None
    return found


def image_sources(options: NetworkOptions) -> tuple[Path, ...]:
    """Check the user's image, if there is one, and list the files that it is read from."""
    path = options.network_image
    if path is None:
        return ()
    atlas = find_atlas(str(path), None) if read_header(path).volumes == 1 else None
    return atlas.files if atlas else (path,)


def atlas_networks(regions: Regions, atlas: Atlas | None) -> NetworkSet:
    """Take an atlas's networks or else its parcels, without the automatic ones in its gaps."""
    labels = np.where(regions.in_atlas | (regions.source == TILES), regions.labels, 0)
    return from_parcels("atlas", labels, regions.names, atlas, regions.source)


def prepare(
    step: Step,
    wanted: Mapping[str, str | None],
    build: Callable[[str], NetworkSet],
    masker: Masker,
    options: Options,
) -> tuple[list[Prepared], dict[str, str]]:
    """Make each set that the data support, and say why the others are left out."""
    ready, left_out = [], {kind: reason for kind, reason in wanted.items() if reason}
    own, seed = options.networks, options.execution.random_seed
    for kind in (kind for kind in wanted if kind not in left_out):
        try:
            networks = (
                read_networks(own.network_image, masker)[0] if kind == "image" else build(kind)
            )
            ready.append(Prepared.of(networks, masker, own.moran_shifts, seed))
        except BadDataError as error:
            if kind == "image" or own.networks:
                raise BadDataError(f"Cannot test the {kind} networks: {error}") from error
            left_out[kind] = str(error)
    for kind, reason in left_out.items():
        step.warn(f"The {kind} networks were left out: {reason}.")
    return ready, left_out


def write(
    step: Step,
    results: Sequence[NetworkValidation],
    features: Sequence[tuple[str, str | None]],
    masker: Masker,
) -> dict[str, outputs.SetSummary]:
    """Write the tables and label images. ``features`` are the maps' conditions and sessions."""
    if not results:
        return {}
    tables = [_tables(result, features) for result in results]
    for output in tables[0]:
        step.write_table(output, output.select(pd.concat([own[output] for own in tables])))
    return {result._set.kind: _write_set(step, result, masker) for result in results}


def skip_if_empty(step: Step, summary: outputs.Summary) -> None:
    """After its ``with`` block, mark a step that had no networks to test as skipped."""
    if not summary.networks:
        step.skip("; ".join(summary.left_out.values()))


def _sizes(result: NetworkValidation) -> pd.DataFrame:
    labels, sizes = np.unique(result.labels, return_counts=True)
    names = [result._set.names[label] for label in labels.tolist()]
    return pd.DataFrame({"index": labels, "name": names, "voxels": sizes})


def _tables(
    result: NetworkValidation, features: Sequence[tuple[str, str | None]]
) -> dict[Any, pd.DataFrame]:
    """Give one set's rows of each table: the pooled ones, and then those of each feature."""
    kind, sizes = result._set.kind, _sizes(result)
    names = [(outputs.POOLED, None), *features][: len(result._results)]
    keys = [{"networks": kind, "condition": name, "session": session} for name, session in names]
    networks, curves = [], []
    for key, own in zip(keys, result._results, strict=True):
        parts = {"contribution": own.moran.contributions, "percent": own.moran.percent}
        profile = {"mean": own.means, "se": own.errors}
        networks.append(sizes.assign(**key, **parts, **profile, **own.excess.by_network()))
        curves.append(own.excess.curve.assign(**key))
    null = kind, result.null, result.excess_null, result._estimate.excess.null_of_mean
    return {
        outputs.TESTS: pd.DataFrame(keys).join(result.tests),
        outputs.NETWORKS: pd.concat(networks),
        outputs.NULL: pd.DataFrame(dict(zip(outputs.NULL.columns, null, strict=True))),
        outputs.DISTANCES: pd.concat(curves),
    }


def _write_set(step: Step, result: NetworkValidation, masker: Masker) -> outputs.SetSummary:
    networks, pooled = result._set, result.tests.to_dict("records")[0]
    tested, learned_on = (
        [f"sub-{subject}" for subject, is_tested in result._tested.items() if is_tested == role]
        for role in (True, False)
    )
    desc = outputs.LABEL_DESC[networks.kind]
    metadata = {"Networks": networks.source, "LearnedOn": learned_on}
    output, domain = outputs.LABELS.with_desc(desc), masker.domain
    step.write_map(output, networks.labels, domain, names=networks.names, metadata=metadata)
    step.write_table(outputs.LABEL_NAMES.with_desc(desc), _sizes(result))
    if networks.components is not None:
        step.write_map(outputs.COMPONENTS, networks.components, domain)
    if clusters := networks.clusters:
        columns = clusters.counts, clusters.r_squared, clusters.criterion
        curve = pd.DataFrame(dict(zip(outputs.CRITERION.columns, columns, strict=True)))
        step.write_table(outputs.CRITERION, curve)
    return outputs.SetSummary(
        **{key: pooled[key] for key in ("statistic", "p", "p_published", "n_networks", "voxels")},
        **{key: pooled[key] for key in ("excess", "lower", "upper", "excess_of_mean")},
        parcels=networks.parcels,
        source=networks.source,
        from_mean=networks.from_mean,
        shifts=len(result.excess_null),
        tested=tested,
        learned_on=learned_on,
    )
