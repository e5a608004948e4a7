"""A BSPM sweep beside the literal numpy sampler's, and its growth with subjects and voxels."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import best_time, print_table
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.posterior import BspmChain
from bids_spatial.models.prediction.sample import Sample, summarise
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.sampler.priors import offset_covariance
from tests.oracles.prediction import adjacency, literal_sampler
from tests.support.paired_studies import compact_regions, pet_like


def seconds(function, repeats):
    return best_time(function, repeats, time.process_time)


def measure(shape, subjects, with_literal=False):
    mask, regions = compact_regions(shape, 39)
    study, layout = (
        pet_like(mask, regions, subjects=subjects),
        Layout.build(Volume.from_mask(mask), regions),
    )
    design = np.stack([study.covariates] * 2, axis=1)
    summary = summarise(Sample(study.maps, np.arange(subjects), design), layout.partition)
    chain = BspmChain(summary, layout, np.random.default_rng(0))
    first = seconds(lambda: chain.advance(1), 1)
    whole = seconds(lambda: chain.advance(1), 30)
    usual = seconds(lambda: chain.advance(chain.thin), 10) / chain.thin
    row = [subjects, f"{mask.sum():,}", f"{1e3 * whole:.2f}", f"{1e3 * usual:.2f}", "", ""]
    if with_literal:
        print(f"The first sweep, which compiles or loads the kernels, took {first:.1f} s.\n")
        graph = adjacency(mask, regions), layout.log_determinants
        literal = literal_sampler(
            study.maps, design, mask, regions, *graph, offset_covariance(summary)
        )
        slow = seconds(literal.sweep, 5)
        row[4:] = f"{1e3 * slow:.0f}", f"{slow / whole:.0f}x"
    return row


if __name__ == "__main__":
    with threadpool_limits(1):
        rows = [
            measure((48, 54, 44), 40, with_literal=True),
            measure((48, 54, 44), 400),
            measure((22, 25, 21), 40),
            measure((22, 25, 21), 400),
            measure((22, 25, 21), 4000),
        ]
    header = ["subjects", "voxels", "whole sweep, ms", "average sweep of a fit, ms"]
    print_table([*header, "literal sweep, ms", "literal over whole"], rows)
