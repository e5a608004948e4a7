import json

import numpy as np
import pytest

from bids_spatial.derivatives.formats import load_table
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.workflows.group.plan import describe, exclusions
from tests.support.group_studies import BRAIN, SUBJECTS, Maps

AGES = [20, 31, 25, 47, 52, 38]


@pytest.fixture
def maps(tmp_path):
    return Maps(tmp_path)


def test_participants_are_joined_by_label(maps):
    labels = ["sub-06", "05", "sub-04", "03", "sub-02", "01", "sub-99"]
    maps.participants(labels, age=[*AGES[::-1], 1], arm=list("bbbaaab"))
    study = maps.study("--covariates", "age", "--group-column", "arm")
    assert study.design.subjects == SUBJECTS
    assert study.design.covariates["age"].tolist() == [[age, age] for age in AGES]
    assert study.design.groups.tolist() == list("aaabbb")
    np.testing.assert_array_equal(study.maps.values[3, 1], maps.values["04", "2", "a"][BRAIN])


def test_each_exclusion_is_named(maps):
    maps.participants([*SUBJECTS[1:], "07"], age=["n/a", *AGES[2:], 60])
    study = maps.study("--covariates", "age")
    assert study.design.subjects == SUBJECTS[2:]
    table = load_table(next(maps.out.glob("group/*_subjects.tsv")))
    assert dict(table.dropna(subset="reason")[["participant_id", "reason"]].values) == {
        "sub-01": "there is no row in participants.tsv",
        "sub-02": "age is n/a",
        "sub-07": "no map",
    }


def test_labels_that_look_like_numbers_or_gaps_stay_text(maps):
    maps.participants(arm=["01", "1", "NA", "01", "1", "NA"], site=["None", "NA", "NA"] * 2)
    assert maps.study("--group-column", "arm").design.groups.tolist() == ["01", "1", "NA"] * 2
    assert maps.study("--covariates", "site").design.covariates["site"][:2, 0].tolist() == [
        "None",
        "NA",
    ]


def test_na_is_a_gap_in_a_table_that_r_wrote(maps):
    maps.participants(arm=["a", "a", "NA", "b", "b", "b"], age=[*AGES[:5], "NA"])
    assert maps.study("--group-column", "arm").design.groups.tolist() == list("aabbb")


def test_levels_in_the_sidecar_make_numbers_categorical(maps):
    maps.participants(wing=[1, 2, 3] * 2)
    assert maps.study("--covariates", "wing").design.covariates["wing"].dtype.kind == "f"
    levels = {"wing": {"Levels": {"1": "north", "2": "south", "3": "west"}}}
    (maps.root / "participants.json").write_text(json.dumps(levels))
    assert maps.study("--covariates", "wing").design.covariates["wing"][:3, 0].tolist() == [
        "1",
        "2",
        "3",
    ]


def test_a_level_that_is_spelled_two_ways_is_refused(maps):
    maps.participants(arm=["Ctl", "ctl", "pat"] * 2)
    with pytest.raises(BadDataError, match=r"line 3: arm is 'ctl', but it is 'Ctl' in .*line 2"):
        maps.plans("--group-column", "arm")


def test_a_formula_stays_text_in_tables(maps):
    maps.participants(arm=["=1+1", "<script>"] * 3)
    maps.study("--group-column", "arm")
    path = next(maps.out.glob("group/*_subjects.tsv"))
    assert "\t=" not in path.read_text()
    assert set(load_table(path)["group"]) == {"=1+1", "<script>"}


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        ({"labels": ["01", "sub-01", *SUBJECTS[2:]]}, "", "line 3: sub-01 is a duplicate"),
        ({"labels": "123456", "x": AGES}, "--covariates x", "is 1, but the files say sub-01"),
        ({"x": [1] * 6}, "--block-column x", "all subjects in one block"),
        ({"x": AGES}, "--time-column x", "does not differ between the visits"),
        ({"x": "abcdef"}, "--time-column x", "line 2: 'a' in column x is not a finite number"),
        ({"x": [1] * 6}, "--covariates x", "'x' has the same value"),
        ({"x": AGES, "y": [2 * a + 1 for a in AGES]}, "--covariates x y", "y follows from x"),
        ({"g": "aaabbb", "x": "111222"}, "--group-column g --covariates x", "x follows from g"),
        ({"x": "abcdef"}, "--covariates x", "6 for a design of 6 columns"),
        ({"g": "aaaaab"}, "--group-column g", "in group 'b': 1"),
        ({"x": [*AGES[:5], "89+"]}, "--covariates x", r"line 7: '89\+' in column x"),
        ({"x": AGES}, "--covariates age", "no column age.*Choose from: participant_id, x"),
        ({"x": ["n/a"] * 6}, "--covariates x", "No subject is left"),
    ],
)
def test_a_bad_design_is_refused_by_name(maps, columns, flags, message):
    maps.participants(**columns)
    with pytest.raises(BadDataError, match=message):
        maps.plans(*flags.split())


def test_participants_tsv_is_needed_only_for_columns(maps):
    assert maps.study().design.groups is None
    with pytest.raises(MissingInputError, match=r"participants\.tsv is absent"):
        maps.plans("--covariates", "age")


def test_covariates_may_vary_by_session(maps):
    for subject, age in zip(SUBJECTS, AGES, strict=True):
        later = "n/a" if subject == "02" else age + 1
        maps.sessions(subject, f"session_id\tdose\nses-2\t{later}\nses-1\t{age}\n")
    study = maps.study("--covariates", "dose")
    np.testing.assert_array_equal(study.design.covariates["dose"][:2], [[20, 21], [31, np.nan]])
    assert study.design.present.sum(axis=0).tolist() == [6, 5]


def test_acq_time_gives_years_only_if_every_visit_has_one(maps):
    for subject in SUBJECTS:
        plan = maps.plans()[0]
        said = " ".join(plan.notes)
        assert plan.outline.design.times is None
        assert (f"acq_time is missing for sub-{subject} (1)" in said) == (subject != SUBJECTS[0])
        maps.sessions(subject, "session_id\tacq_time\nses-1\t2020-01-01\nses-2\t2021-07-02\n")
    np.testing.assert_allclose(maps.plans()[0].outline.design.times, [[0, 1.5]] * 6, atol=0.01)


def test_coverage_decides_which_voxels_are_tested(maps):
    maps.save(maps.values["05", "2", "a"] * (np.arange(9) < 6), "05", "2")
    study = maps.study()
    assert study.maps.complete.sum() == 360
    np.testing.assert_array_equal(study.domain.mask, BRAIN)
    assert maps.study("--group-coverage", 0.9).domain.size == 360


def test_a_subject_who_lacks_a_session_stays(maps):
    maps.path("03", "2").unlink()
    study = maps.study()
    assert study.design.present.sum() == 11
    assert np.isnan(study.maps.values[2, 1]).all()
    assert "sub-03" in exclusions(maps.plans()[0])[0]


@pytest.mark.parametrize(
    "order",
    [
        "pre post", "2 10", "m6 m12", "pre post m6 m12", "baseline 6wk 3mo 1yr", "test retest",
        "preop postop followup1 followup2", "bl v2 v10", "A B", "baseline followup",
        "baseline fu1 final", "baseline m6 m12 final", "30min 2h", "pre1 post1", "1h 45d 3mo",
        "20191231 20200102", "31122019 15012020",
    ],
)  # fmt: skip
def test_sessions_are_ordered_by_what_their_names_say(tmp_path, order):
    (plan,) = Maps(tmp_path, ["01"], order.split()).plans()
    assert plan.outline.design.sessions == tuple(order.split())


@pytest.mark.parametrize(
    "names",
    [
        "placebo drug",
        "pre post week2",
        "on off",
        "30m 2h",
        "pre1 pre2 post1",
        "pre7d pre1d",
        "01022020 02012020",
        "1p25h 1p5h",
    ],
)
def test_an_order_that_would_be_a_guess_is_asked_for(tmp_path, names):
    maps = Maps(tmp_path, ["01"], names.split())
    with pytest.raises(BadDataError, match="--session-order"):
        maps.plans()
    assert maps.study("--session-order", *names.split()).design.sessions == tuple(names.split())
    with pytest.raises(BadDataError, match=f"lacks {names.split()[0]}"):
        maps.plans("--session-order", *names.split()[1:])


def test_times_order_sessions_before_names_do(maps):
    maps.sessions("01", "session_id\tacq_time\nses-1\t2021-03-01T10:00:00\nses-2\t2020-03-01\n")
    (plan,) = maps.plans()
    assert "2 (n = 6), 1 (n = 6); ordered by acq_time" in "\n".join(describe(plan))
    np.testing.assert_array_equal(
        maps.study().maps.values[0, 0], maps.values["01", "2", "a"][BRAIN]
    )

    maps.sessions("02", "session_id\tacq_time\nses-1\t2020-03-01\nses-2\t2021-03-01\n")
    (plan,) = maps.plans()
    assert plan.outline.design.sessions == ("1", "2")
    assert "the reverse" in plan.notes[0]

    maps.sessions("02", "session_id\tacq_time\nses-1\t01/02/2020\n")
    with pytest.raises(BadDataError, match="line 2: the acq_time '01/02/2020'"):
        maps.plans()


def test_contrasts_can_be_the_repeated_measure(tmp_path):
    maps = Maps(tmp_path, sessions=[""], contrasts="abc")
    assert len(maps.plans()) == 3
    study = maps.study("--repeated-measure", "contrast", "--session-order", "c", "a")
    assert study.design.sessions == ("c", "a")
    assert "contrast" not in study.entities
    np.testing.assert_array_equal(study.maps.values[1, 0], maps.values["02", "", "c"][BRAIN])


def test_sessions_stay_apart_where_contrasts_are_compared(tmp_path):
    plans = Maps(tmp_path, contrasts="ab").plans("--repeated-measure", "contrast")
    assert [(p.outline.entities["ses"], p.outline.design.sessions) for p in plans] == [
        ("1", ("a", "b")),
        ("2", ("a", "b")),
    ]


def test_participants_tsv_may_have_a_row_for_each_session(maps):
    labels, sessions = [s for s in SUBJECTS for _ in "12"], ["ses-1", "ses-2"] * 6
    maps.participants(labels, session_id=sessions, age=[a + n for a in AGES for n in (0, 1)])
    assert maps.plans()[0].notes == ()
    assert maps.study("--covariates", "age").design.covariates["age"][1].tolist() == [31, 32]


def test_covariates_come_from_phenotype_too(maps):
    (folder := maps.root / "phenotype").mkdir()
    for name, sign in (("mood", ""), ("sleep", "-")):
        rows = "".join(f"sub-{s}\t{sign}{a}\t{a}\n" for s, a in zip(SUBJECTS, AGES, strict=True))
        (folder / f"{name}.tsv").write_text(f"participant_id\ttotal\t{name}\n{rows}")
    (folder / "broken.tsv").write_text("no\theader\n")
    assert maps.study("--covariates", "mood").design.covariates["mood"][:, 0].tolist() == AGES
    assert maps.study("--covariates", "sleep.total").design.covariates["sleep.total"][0, 0] == -20
    with pytest.raises(BadDataError, match=r"mood\.total or sleep\.total"):
        maps.plans("--covariates", "total")
