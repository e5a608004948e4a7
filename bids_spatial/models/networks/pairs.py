"""Pairs of elements that are matched in distance, direction and place.

A centre is paired with two elements at equal distance on opposite sides of it. Under any stationary
covariance, however anisotropic, both pairs are equally correlated; and as they share the centre,
so they are to first order where smoothness varies. No pair crosses the midline, since mirror
images are correlated whatever their network.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

N_CENTRES = 60_000
"""With this many, the sample adds little to the variance of the spatial null."""

MAX_TRIES = 30  # for each centre; a mask that is mostly gaps ends with fewer long pairs
_BLOCK = 16  # rows, whose float32 values at an element fill one cache line


@dataclass(frozen=True, eq=False)
class MatchedPairs:
    """A random sample of centres, each with its two partners.

    Attributes
    ----------
    triples : (centres, 3) elements: a centre, and then its partners
    distances : (centres,) from a centre to either partner
    """

    triples: np.ndarray
    distances: np.ndarray

    def products(self, rows: np.ndarray) -> np.ndarray:
        """(centres, 2) a centre's value times each partner's, summed over (rows, elements)."""
        result = np.zeros((len(self.triples), 2))
        for block in element_blocks(rows):
            centre, *partners = (block.take(each, axis=0) for each in self.triples.T)
            for column, partner in enumerate(partners):
                result[:, column] += np.einsum("cr,cr->c", centre, partner)
        return result


def element_blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield (elements, a few) float32 parts of (rows, elements) values."""
    for start in range(0, len(rows), _BLOCK):
        yield np.ascontiguousarray(rows[start : start + _BLOCK].T, np.float32)
