"""What a column is taken to be, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from bids_spatial.columns import read_column, refuse_collinear
from bids_spatial.errors import BadDataError

CODES = [1, 2, 3] * 4
IQ = [84, 91, 97, 100, 103, 108, 115, 122, 129]


@pytest.mark.parametrize(
    "name",
    ["site", "Scanner", "SITE_ID", "siteID", "mri_site", "scansite", "centre", "batch", "dx",
     "age_group", "scanner_model", "family_id", "handedness", "C(dose)"],
)  # fmt: skip
@pytest.mark.parametrize("given", [CODES, np.array(CODES, float), list(map(str, CODES))])
def test_codes_are_labels_where_the_name_says_so(name, given):
    column = read_column(name, given)
    assert column.values.tolist() == ["1", "2", "3"] * 4
    assert "is categorical, with the levels 1, 2, 3" in str(column)


@pytest.mark.parametrize(
    "name", ["dose", "age", "site_distance", "years_at_site", "time_in_scanner", "opposite", "x0"]
)
def test_other_small_numbers_are_quantities(name):
    column = read_column(name, CODES)
    assert column.values.tolist() == CODES and f"write C({name})" in str(column)


def test_what_is_declared_outweighs_the_name():
    assert read_column("site", CODES, sidecar={"Units": "km"}).kind == "number"
    assert read_column("x", CODES, sidecar={"Levels": dict.fromkeys("123")}).kind == "label"
    assert read_column("x", pd.Series(CODES, dtype="category")).kind == "label"
    assert read_column("handedness", [-80, 100, 60, 90]).kind == "number"


def test_gaps_and_shapes_are_kept():
    assert read_column("site", [[1, np.nan], ["NA", 2]]).values.tolist() == [
        ["1", None],
        [None, "2"],
    ]
    assert read_column("drug", ["None", "N/A", "a"]).values.tolist() == ["None", None, "a"]
    np.testing.assert_equal(read_column("age", ["20", None, pd.NA]).values, [20, np.nan, np.nan])


@pytest.mark.parametrize(
    ("others", "code"),
    [(IQ, -9999), (IQ, 999), (IQ, -1), (IQ, -9), (IQ, 888), (IQ, 999.9), ([21, 25, 34], 99),
     ([20, 35, 41, 56], -1),
     ([9000, 30000, 90000], -999), ([-1.2, 0.3, 2.1], -99), ([1988, 1995, 2001], 9999),
     ([0, 1] * 4, 9), (["patient", "control"], "-9999"), ([*IQ, 777], 999)],
)  # fmt: skip
def test_a_missing_code_is_refused_with_its_place(others, code):
    with pytest.raises(BadDataError, match=r"x\[\d+\]: .* code for a missing value"):
        read_column("x", [*others, code])


@pytest.mark.parametrize(
    "values",
    [[420, 610, 850, 999], [950, 999, 1040], [*IQ, 99], [61, 70, 82, 99], [-1, 0, 1], [-1, 1],
     [0, 1, 3, 9], [0, 1, 9] * 4, [-1, 0, 6, 12], [-9, -3, 2, 8], [-100, -99, 40, 100], [0, 99]],
)  # fmt: skip
def test_a_true_value_that_looks_like_a_code_passes(values):
    assert read_column("score", values).values.tolist() == values


def test_the_sidecar_can_vouch_for_a_value():
    assert read_column("score", [*IQ, 999], sidecar={"Maximum": 1000}).values[-1] == 999


@pytest.mark.parametrize(
    "pair",
    [
        ("patient", "Patient"),
        ("site A", "siteA"),
        ("go_left", "go-left"),
        ("a", "a."),
        ("a", "\uff41"),
    ],
)
def test_labels_that_are_spelled_two_ways_are_refused(pair):
    with pytest.raises(BadDataError, match="spell them alike"):
        read_column("group", ["control", *pair])


def test_signs_and_separate_numbers_tell_labels_apart():
    labels = ["CS+", "CS-", "CS", "1_11", "11_1", "a-1", "a1"]
    assert read_column("group", labels).values.tolist() == labels


@pytest.mark.parametrize(
    "dates",
    [["2020-01-31", "2021-05-02"], ["31/01/2020", "2/5/2021"], [20200131, 20210502],
     ["31-Jan-20", "02-May-21"], pd.to_datetime(["2020-01-31", None]),
     np.array(["2020-01-31", "2021-05-02"], "datetime64[ns]")],
)  # fmt: skip
def test_dates_are_named_as_such(dates):
    with pytest.raises(BadDataError, match="holds dates"):
        read_column("scanned", dates)


def test_quantities_written_as_text_are_refused_unless_they_are_few_levels():
    for ages in ([f"{age} y" for age in range(20, 32)], [f"{age:02}" for age in range(6, 18)]):
        with pytest.raises(BadDataError, match=r"without units or leading zeros.*C\(age\)"):
            read_column("age", ages)
    assert read_column("field", ["1.5T", "3T", "7T"] * 4).kind == "label"


def test_collinear_columns_are_named_without_the_innocent():
    rng = np.random.default_rng(0)
    months, iq, verbal = rng.integers(240, 840, 24), rng.normal(size=24), rng.normal(size=24)
    with pytest.raises(BadDataError, match=r"months nearly follows from age \("):
        refuse_collinear({"iq": iq, "age": np.round(months / 12), "months": months})
    with pytest.raises(BadDataError, match=r"total nearly follows from iq, verbal \("):
        refuse_collinear({"iq": iq, "m": months, "verbal": verbal, "total": (iq + verbal).round(1)})
    site = np.repeat(list("abc"), 8)
    with pytest.raises(BadDataError, match=r"rank-deficient: the column site follows from tesla\."):
        refuse_collinear({"tesla": np.where(site == "a", 1.5, 3), "site": site})


def test_correlated_columns_and_powers_pass():
    rng = np.random.default_rng(0)
    age = rng.uniform(60, 80, 24)
    refuse_collinear({"age": age, "onset": age - rng.normal(5, 2, 24), "one": np.ones(24)})
    refuse_collinear({"age": age, "age2": (age**2).round(2)})


@pytest.mark.parametrize("name", ["age_diagnosis", "fluency_category", "fugl_meyer_arm", "AgeDx"])
def test_a_quantity_may_end_like_a_label(name):
    assert read_column(name, np.arange(20, 44)).kind == "number"
    assert read_column(name, [1, 2, 3] * 8).kind == "label"


@pytest.mark.parametrize("name", ["sites", "scanner_serial", "site_v2", "facility", "pet_camera"])
def test_other_names_of_a_site(name):
    assert read_column(name, [101, 205, 317] * 2).kind == "label"


@pytest.mark.parametrize("code", [-1000, -32768, 65535, 1e30])
def test_the_limit_of_a_type_is_a_code(code):
    with pytest.raises(BadDataError, match="code for a missing value"):
        read_column("iq", [*range(90, 110), code])
    assert read_column("x", np.linspace(code / 2, code, 20)).kind == "number"


def test_powers_and_products_are_meant():
    age, sex = np.random.default_rng(0).uniform(60, 80, 24), np.arange(24) % 2
    refuse_collinear({"age": age.round(1), "square": (age**2).round()})
    refuse_collinear({"age": age, "square": age**2, "cube": age**3, "sex": sex, "both": age * sex})
    with pytest.raises(BadDataError, match="months nearly follows from age"):
        refuse_collinear({"age": age.round(), "months": (12 * age).round()})
