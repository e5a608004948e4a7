"""Threshold-free cluster enhancement (Smith and Nichols, 2009), exact and on any graph.

TFCE is the integral over heights h of extent(h)^E h^2. Elements are added from the highest down.
Between two additions a component keeps its extent, so each piece has a closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.graph import Graph
from bids_spatial.jit import compiled, inlined, intrinsic

# A component's extent, the h^3 / 3 down to which it has been integrated, that integral, and E.
# Then what a peak has gathered beyond its component's integral.
_EXTENT, _LEVEL, _SUM, _EXPONENT, _OWN = range(5)
_WORTH_TRYING = 0.6  # a bound that takes more of the floor leaves too little for the peaks
_ROUNDING = 0.005  # of a long sum in float32
_CACHED_ELEMENTS = 2**14
"""Larger graphs outgrow the CPU's cache, and their rows are fetched ahead of their turn."""


@dataclass(frozen=True, eq=False)
class Tfce:
    """The transform on one graph.

    Attributes
    ----------
    sizes : (elements,) float32 volumes or areas, which add up to a component's extent
    exponents : (elements,) E, 0.5 or 1, which must not vary within a connected part of the graph
    """

    graph: Graph
    sizes: np.ndarray
    exponents: np.ndarray

    @classmethod
    def on(cls, domain: Domain) -> "Tfce":
        """Take the neighbours, sizes and exponents of a domain; voxels join by their faces."""
        graph = domain.graph() if domain.size else Graph(np.empty((0, 1), np.int32))
        return cls(graph, domain.element_sizes.astype(np.float32), domain.tfce_exponents)

    @cached_property
    def relative_sizes(self) -> np.ndarray:
        """(elements,) each area over the median area, and each volume over the median volume."""
        relative = np.ones(len(self.sizes))
        for exponent in np.unique(self.exponents):
            own = self.exponents == exponent
            relative[own] = self.sizes[own] / np.median(self.sizes[own])
        return relative

    def transform(self, statistic: np.ndarray, side: int = 0) -> np.ndarray:
        """Enhance an (elements,) map. Values keep their sign, and are 0 in an untested tail."""
        values, enhanced = np.ascontiguousarray(statistic, np.float32), np.zeros(len(statistic))
        for sign in [side] if side else [1, -1]:
            _, keys, state, peak_of, entries = self._integrate(values, sign, 0.0)
            elements = keys & 0xFFFFFFFF
            enhanced[elements] = sign * np.maximum(state[peak_of[elements], _OWN] - entries, 0)
        return enhanced

    def maximum(
        self, statistic: np.ndarray, side: int = 0, floor: float = 0, cuts: Sequence[float] = ()
    ) -> float:
        """Give the largest absolute value of `transform`, or ``floor`` if that is larger.

        The falling heights ``cuts`` change only the time taken. Few elements lie above a cut, and
        their integral, with a bound on the rest, often shows that the floor is not reached.
        """
        values = np.ascontiguousarray(statistic, np.float32)
        for sign in [side] if side else [1, -1]:
            if not any(self._stays_below(values, sign, cut, floor) for cut in cuts):
                floor = max(floor, self._integrate(values, sign, 0.0)[0])
        return floor

    @cached_property
    def _sizes_by_exponent(self) -> list[tuple[float, np.ndarray]]:
        return [(e, self.sizes * (self.exponents == e)) for e in np.unique(self.exponents)]

    def _stays_below(self, values: np.ndarray, sign: int, cut: float, floor: float) -> bool:
        """Bound the integral up to ``cut`` as if all above a height were one component.

        With E = 0.5, Cauchy and Schwarz turn the integral of that extent into a sum over elements.
        """
        rest = 0.0
        for exponent, sizes in self._sizes_by_exponent:
            cubes, fourths = _capped_powers(values, sign, cut, sizes)
            rest = max(rest, cut * np.sqrt(fourths / 8) if exponent < 1 else cubes / 3)
        if rest > _WORTH_TRYING * floor:
            return False
        return self._integrate(values, sign, cut)[0] + rest * (1 + _ROUNDING) <= floor

    def _integrate(
        self, values: np.ndarray, sign: int, cut: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the largest integral down to ``cut``, the sorted keys, and what `_sweep` wrote."""
        keys = (values > np.float32(cut) if sign > 0 else values < -np.float32(cut)).nonzero()[0]
        # Each height is packed above its element's number: integers sort far faster than argsort.
        keys.view(np.float32)[1::2] = np.abs(values.take(keys))
        keys.sort()
        neighbours, room = self.graph.neighbours.view(np.uint32), len(keys) + 1
        slots = tuple(range(neighbours.shape[1]))  # a tuple's length is compiled in: loops unroll
        found = np.empty((room, 5)), np.zeros(len(values) + 1, np.uint32), np.empty(len(keys))
        links = np.empty(room, np.uint32), np.empty(room, np.uint32)
        given = keys, keys.view(np.float32), cut, neighbours, slots, self.sizes, self.exponents
        return _sweep(*given, *found, *links), keys, *found


@compiled
def _capped_powers(
    values: np.ndarray, sign: int, cut: float, sizes: np.ndarray
) -> tuple[np.float32, np.float32]:
    cubes = fourths = np.float32(0)
    for element in range(len(values)):
        height = np.float32(sign) * values[element]
        height = height if height > np.float32(0) else np.float32(0)
        height = height if height < np.float32(cut) else np.float32(cut)
        cube = sizes[element] * height * height * height
        cubes += cube
        fourths += cube * height
    return cubes, fourths


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the CPU to load an array's entry at a flat index, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, flag(0), flag(3), flag(1)])

    return numba.void(array, numba.intp), generate


@inlined
def _piece(extent: float, exponent: float, width: float) -> float:
    """E is 0.5 or 1; a general power would take much of the kernel's time."""
    return (np.sqrt(extent) if exponent < 1 else extent) * width


@compiled
def _sweep(
    keys: np.ndarray,
    halves: np.ndarray,
    cut: float,
    neighbours: np.ndarray,
    slots: tuple[int, ...],
    sizes: np.ndarray,
    exponents: np.ndarray,
    state: np.ndarray,
    peak_of: np.ndarray,
    entries: np.ndarray,
    root: np.ndarray,
    ring: np.ndarray,
) -> float:
    """Sweep ascending ``keys`` (heights in the upper ``halves``) downwards; give the most TFCE.

    Components are named after one of their local peaks, which count from 1. Peaks are few, so a
    merge renames those of the smaller component, and finding a component is one look-up.

    Parameters
    ----------
    state : (keys + 1, 5) gets each peak's TFCE in the column `_OWN`
    peak_of : (elements + 1,) zeros; gets the peak whose component each element joined
    entries : (keys,) gets what that peak had gathered by then; the element's TFCE is the rest
    root, ring : room for each peak's component, and the next peak in it
    """
    root[0], peaks, width, one = 0, 0, len(slots), np.uint32(1)
    for rank in range(len(keys) - 1, -1, -1):
        if len(neighbours) > _CACHED_ELEMENTS and rank >= 24:
            far, near = np.uint32(keys[rank - 24]), np.uint32(keys[rank - 10])
            _prefetch(neighbours, far * width)
            _prefetch(neighbours, far * width + width - 1)
            _prefetch(sizes, far)
            for slot in range(width):
                _prefetch(peak_of, neighbours[near, slot])
        element, height = np.uint32(keys[rank]), np.float64(halves[2 * rank + 1])
        level = height * height * height / 3
        # Without a branch: 0, for a neighbour not yet added, wraps round and is never the lowest.
        own, lowest = np.uint32(0), np.uint32(0xFFFFFFFF)
        for slot in range(width):
            other = root[peak_of[neighbours[element, slot]]]
            own, lowest = max(own, other), min(lowest, np.uint32(other - one))
        if own == 0:
            peaks += 1
            own = root[peaks] = ring[peaks] = np.uint32(peaks)
            state[own, _EXTENT] = state[own, _SUM] = state[own, _OWN] = 0.0
            exponent = state[own, _EXPONENT] = exponents[element]
        else:
            exponent = state[own, _EXPONENT]
            state[own, _SUM] += _piece(state[own, _EXTENT], exponent, state[own, _LEVEL] - level)
            for slot in range(width if np.uint32(lowest + one) != own else 0):
                other = root[peak_of[neighbours[element, slot]]]
                if other == 0 or other == own:
                    continue
                extent = state[other, _EXTENT]
                state[other, _SUM] += _piece(extent, exponent, state[other, _LEVEL] - level)
                if extent > state[own, _EXTENT]:
                    own, other = other, own
                state[own, _EXTENT] += state[other, _EXTENT]
                peak = other
                while root[peak] != own:
                    state[peak, _OWN] += state[other, _SUM] - state[own, _SUM]
                    root[peak], peak = own, ring[peak]
                ring[own], ring[other] = ring[other], ring[own]
        state[own, _EXTENT] += sizes[element]
        state[own, _LEVEL], peak_of[element], entries[rank] = level, own, state[own, _SUM]
    largest = 0.0
    for peak in range(1, peaks + 1):
        own = root[peak]
        depth = state[own, _LEVEL] - cut * cut * cut / 3
        state[peak, _OWN] += state[own, _SUM]
        state[peak, _OWN] += _piece(state[own, _EXTENT], state[own, _EXPONENT], depth)
        largest = max(largest, state[peak, _OWN])
    return largest
