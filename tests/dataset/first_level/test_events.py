import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.tiny_study import EVENTS, Study, motion, series, write_image, write_table


def with_rows(*rows):
    return pd.concat([EVENTS, pd.DataFrame(rows, columns=EVENTS.columns)])


def test_rows_without_a_condition_are_dropped_and_counted(study, clean):
    write_table(study.events(), with_rows((3, 1, None), (None, None, None)))
    assert_array_equal(study.fit(), clean)
    assert "dropped 2 of 10 events" in study.record().warnings[0]


@pytest.mark.parametrize("row", [(None, 1, "a"), (3, None, "a"), (3, -1, "b"), (3, None, "key")])
def test_a_modelled_event_without_times_is_named(study, refused, row):
    write_table(study.events(), with_rows(row))
    assert f"{study.events()}, line 10" in refused(study, 65)


@pytest.mark.parametrize("flags", [("--ignore-conditions", "key"), ("--contrast", "a=a")])
def test_an_unmodelled_condition_may_lack_times(study, clean, flags):
    write_table(study.events(), with_rows((3, None, "key")))
    assert_array_equal(study.fit(*flags), clean)


def test_another_condition_column(study, clean, refused):
    write_table(study.events(), EVENTS.rename(columns={"trial_type": "stimulus"}))
    assert "--condition-column: onset, duration, stimulus" in refused(study, 65)
    assert_array_equal(study.fit("--condition-column", "stimulus"), clean)


def test_modulation_only_on_request_and_centred(study, clean):
    heights = np.array([1.0, 5, 2, 5, 6, 5, np.nan, 5])
    write_table(study.events(), EVENTS.assign(modulation=heights))
    assert_array_equal(study.fit(), clean)
    plain = study.design()
    first = study.fit("--modulator", "modulation", contrast="aXModulation")
    assert_array_equal(study.design()["a"], plain["a"])
    assert "b_x_modulation" not in study.design()
    write_table(study.events(), EVENTS.assign(modulation=heights + 100))
    assert_allclose(study.fit("--modulator", "a:modulation", contrast="aXModulation"), first)


def test_a_table_saved_by_a_spreadsheet_and_out_of_order(study, clean):
    table = EVENTS[::-1].rename(columns=str.title)
    text = table.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    study.events().write_bytes(text.encode("utf-16"))
    assert_array_equal(study.fit(), clean)


def test_zero_durations_and_negative_onsets(study):
    write_table(study.events(), with_rows((-3, 0, "cue"), (50, 0, "cue")))
    assert np.isfinite(study.fit(contrast="cue")).all()
    cue = study.design()["cue"]
    assert cue[1] > 0.9 * cue.max() and cue[20:].idxmax() in (27, 28)


def test_onsets_past_the_run_are_reported(study, clean):
    write_table(study.events(), with_rows((130, 5, "a")))
    assert_array_equal(study.fit(), clean)
    assert "past the end" in study.record().warnings[0]


@pytest.mark.parametrize("column", ["onset", "duration"])
def test_milliseconds_are_refused(study, refused, column):
    write_table(study.events(), EVENTS.assign(**{column: EVENTS[column] * 1000}))
    assert "milliseconds" in refused(study, 65)


def test_the_most_specific_inherited_file_wins(tmp_path, clean):
    study = Study(tmp_path, "sub-01_task-x", "sub-02_task-x")
    study.events().rename(study.root / "task-x_events.tsv")
    write_table(study.events("sub-02_task-x"), EVENTS.replace({"a": "c"}))
    assert_array_equal(study.fit(), clean)
    assert [path.name[:6] for path in study.files("*contrast-c_stat-z*.gz")] == ["sub-02"]


@pytest.mark.parametrize(
    ("first", "second"), [("1", "2"), ("go left", "no-go"), ("a/b", "NA"), ("01", "1e3")]
)
def test_awkward_condition_names(study, first, second):
    expected = study.fit("--contrast", "d=a - b", contrast="d")
    write_table(study.events(), EVENTS.replace({"a": first, "b": second}))
    assert_allclose(study.fit("--contrast", f"e={first} - {second}", contrast="e"), expected, 1e-5)


def test_labels_that_collide_are_refused(study, refused):
    write_table(study.events(), EVENTS.replace({"a": "go left", "b": "go.left"}))
    assert "contrast-goLeft" in refused(study, 65)
    assert study.run("--contrast", "one=go left", "--contrast", "two=go.left") == 0


def test_an_unknown_condition_lists_the_known(study, refused):
    assert "The conditions are: a, b." in refused(study, 65, "--contrast", "d=a - c")


def test_a_run_without_the_condition_leaves_that_contrast(tmp_path, clean):
    study = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2")
    write_table(study.events("sub-01_task-x_run-2"), EVENTS[EVENTS.trial_type == "b"])
    assert_array_equal(study.fit(), clean)
    assert "run-2" in study.record("contrast", contrast="a").summary["runs_left_out"][0]
    assert len(study.record("contrast", contrast="b").summary["runs_used"]) == 2
    assert "Left out of a" in study.record().warnings[0]


def test_each_task_takes_the_contrasts_that_fit_it(tmp_path):
    study = Study(tmp_path, "sub-01_task-x", "sub-01_task-y")
    write_table(study.events("sub-01_task-y"), EVENTS.replace({"a": "c"}))
    assert study.run("--contrast", "ab=a-b", "cb=c-b") == 0
    names = [path.name.replace("_", "-").split("-") for path in study.files("*stat-z*.gz")]
    assert [(name[3], name[7]) for name in names] == [("x", "ab"), ("y", "cb")]


def test_a_rank_deficient_design_names_the_column(study, refused):
    write_table(study.events(), pd.concat([EVENTS, EVENTS[::2].assign(trial_type="twin")]))
    assert "rank-deficient: 'twin'" in refused(study, 65)


def test_a_condition_may_not_take_another_columns_name(study, refused):
    write_table(study.events(), EVENTS.replace({"a": "constant"}))
    assert "called 'constant'" in refused(study, 65)


def messages(study):
    return " ".join(study.record().warnings)


def test_durations_alone_in_milliseconds_are_refused(study, refused):
    write_table(study.events(), EVENTS.assign(duration=200))
    assert "durations are in milliseconds" in refused(study, 65)


def test_doubled_rows_count_once(study):
    expected = study.fit(stat="effect")
    write_table(study.events(), pd.concat([EVENTS, EVENTS]))
    assert_array_equal(study.fit(stat="effect"), expected)
    assert "4 events of 'a' repeat others" in messages(study)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (pd.concat([EVENTS, EVENTS.assign(onset=EVENTS.onset + 0.1)]), "'a' overlap for 19.6 s"),
        (EVENTS.assign(onset=EVENTS.onset / 2.1), "in volumes or minutes"),
        (with_rows((116.5, 1, "late")), "late poorly: .* stopped early"),
        (EVENTS.assign(onset=np.arange(0, 120, 15), duration=15), "a poorly: .* if one is rest"),
    ],
)
def test_events_that_make_little_sense_are_named(study, table, words):
    write_table(study.events(), table)
    assert study.run("--confounds", "none") == 0
    assert re.search(words, messages(study))


def test_conditions_that_fill_the_run_can_still_be_compared(study):
    write_table(study.events(), EVENTS.assign(onset=np.arange(0, 120, 15), duration=15))
    assert study.run("--contrast", "d=a - b") == 0
    assert not messages(study)


def test_a_confound_that_follows_the_task_is_blamed(study):
    study.fit()
    write_table(study.confounds(), motion().assign(trans_x=study.design()["a"] + motion().trans_x))
    study.fit()
    assert "The confounds take most of it" in messages(study)


def test_one_run_that_barely_shows_a_condition_is_named(tmp_path):
    study = Study(tmp_path, *(f"sub-01_task-x_run-{run}" for run in (1, 2)))
    write_table(
        study.events("sub-01_task-x_run-2"), with_rows((116.5, 1, "a")).iloc[[1, 3, 5, 7, 8]]
    )
    study.fit()
    assert re.search("run-2.* estimates the contrast a poorly", messages(study))
    assert "run-1" not in messages(study)


def test_events_of_no_duration_have_the_scale_of_one_second(study):
    write_image(study.bold(), series(noise=0.02, events=EVENTS.assign(duration=1), sizes=(5, 5)))
    write_table(study.events(), EVENTS.assign(duration=[0, 1] * 4))
    difference = study.fit("--contrast", "d=a - b", contrast="d", stat="effect")
    assert abs(difference.mean()) < 0.3
    assert "4 of 8 events have a duration of 0" in messages(study)


@pytest.mark.parametrize("twin", ["Go left", "go_left", "goleft"])
def test_a_condition_that_is_spelled_two_ways_is_refused(study, refused, twin):
    write_table(study.events(), EVENTS.assign(trial_type=["go left", "b", twin, "b"] * 2))
    message = refused(study, 65, "--contrast", "d=go left - b")
    assert f"line 4: trial_type is {twin!r}, but it is 'go left'" in message


def test_so_is_one_that_another_run_spells_in_its_own_way(study, refused):
    study.add("sub-02_task-x")
    write_table(study.events("sub-02_task-x"), EVENTS.assign(trial_type=["A", "b"] * 4))
    assert "events of sub-02_task-x" in refused(study, 65, "--contrast", "d=a - b")


def test_a_contrast_that_names_both_spellings_means_two_conditions(study):
    expected = study.fit("--contrast", "d=a - b", contrast="d")
    write_table(study.events(), EVENTS.assign(trial_type=["t", "T"] * 4))
    assert_allclose(study.fit("--contrast", "d=t - T", contrast="d"), expected, rtol=1e-4)


@pytest.mark.parametrize("code", [-1, 999])
def test_a_code_for_no_response_is_refused_in_a_modulator(study, refused, code):
    times = [0.41, 0.52, 0.48, code, 0.66, 0.59, 0.71, 0.45]
    write_table(study.events(), EVENTS.assign(trial_type="a", rt=times))
    assert f"line 5: {code} in column rt looks like a code" in refused(study, 65, "--modulator=rt")


def test_a_condition_for_each_trial_is_refused_with_the_cause(study, refused):
    onsets = np.linspace(0, 110, 5000)
    write_table(study.events(), {"onset": onsets, "duration": 1, "trial_type": range(5000)})
    message = refused(study, 65)
    assert "5,000 conditions are too many" in message and len(message) < 600


@pytest.mark.parametrize("end", ["+ typo", "+", "+ " + "x" * 9000])
def test_a_long_contrast_is_not_echoed_whole(study, capsys, end):
    assert study.run("--contrast", "d=" + " + ".join(["a"] * 5000) + end) in (2, 65)
    assert len(capsys.readouterr().err) < 500


@pytest.mark.parametrize(("unit", "seconds"), [("volumes", 2), ("minutes", 60)])
def test_times_that_fill_the_run_in_another_unit_are_refused(study, refused, unit, seconds):
    events = EVENTS.assign(onset=EVENTS.onset / seconds, duration=EVENTS.duration / seconds)
    write_table(study.events(), events)
    assert f"in {unit} they would fill it" in refused(study, 65)
    write_table(study.events(), pd.concat([events, pd.DataFrame({"onset": [60], "duration": 60})]))
    assert study.run("--dry-run") == 0
