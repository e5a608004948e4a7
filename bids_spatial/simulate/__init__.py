"""Simulated studies with known truth, for the demo, the tests and the benchmarks."""

from bids_spatial.simulate.maps import simulate_maps
from bids_spatial.simulate.study import simulate_study
from bids_spatial.simulate.surfaces import simulate_surface_study
from bids_spatial.simulate.truth import Truth

__all__ = ["Truth", "simulate_maps", "simulate_study", "simulate_surface_study"]
