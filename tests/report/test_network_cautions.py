from dataclasses import replace

import pandas as pd
import pytest

from bids_spatial.derivatives.outputs.networks import SetSummary
from bids_spatial.report.group.networks import _cautions, _forest

SOUND = SetSummary(0.1, 0.01, 0.0, 7, 900, "atlas", False, 99, ["sub"] * 6, [], excess=0.04)


@pytest.mark.parametrize(
    ("change", "resting", "expected"),
    [
        ({}, False, None),
        ({"tested": ["sub"] * 5}, False, "so few"),
        ({"tested": ["sub"]}, True, "so few"),
        ({"tested": ["sub"] * 2}, True, None),
        ({"excess": 0.004}, True, "under 0.01"),
        ({"excess": 0.004, "excess_of_mean": 0.3}, False, None),
        ({"excess": 0.004, "p": 0.4}, True, None),
    ],
)
def test_a_pass_is_qualified_where_noise_alone_passes_too_often(change, resting, expected):
    found = [expected in caution for caution in _cautions(replace(SOUND, **change), resting)]
    assert found == [True] * bool(expected)


def test_the_chart_says_when_it_shows_only_the_largest_excesses():
    table = pd.DataFrame({"name": ["a", "b"], "excess": 0.1, "lower": 0.0, "upper": 0.2})
    assert "2 largest excesses of 40" in _forest(table, ["red", "blue"], 40).description
    assert "largest" not in _forest(table, ["red", "blue"], 2).description
