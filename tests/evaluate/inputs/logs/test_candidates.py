"""Columns that only their values show, outcomes that are not understood, and cross-checks."""

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.logs.options import options_from
from evaluate.inputs.logs.reading import Needs, inquire_log, with_notes
from evaluate.review_log.diagnostics import log_warnings
from evaluate.review_log.jobs import ABANDONED

from ..exports import START, make_jobs

pytestmark = pytest.mark.filterwarnings("error")
JOBS = make_jobs(np.random.default_rng(0))
SERVED = JOBS[~JOBS.outcome]


def at(seconds):
    return START + pd.to_timedelta(seconds, "s")


TIMES = {"created_at": at(SERVED.arrival), "started": at(SERVED.start), "finished": at(SERVED.end)}


@pytest.fixture
def inquire(tmp_path):
    def inquire(columns, /, **settings):
        pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
        return inquire_log(tmp_path / "log.csv", options_from(settings), None, Needs())

    return inquire


@pytest.fixture
def follow(inquire, tmp_path):
    """Return the log that the first advice for a role gives."""

    def follow(columns, role, /, **settings):
        reading = inquire(columns, **settings)
        options = reading.options.answered(reading.mapping.offers[role].answers[0])
        return inquire_log(tmp_path / "log.csv", options, None, Needs()).settled()

    return follow


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("settings", [{}, {"columns": {"arrival_time": "created_at"}}])
def test_a_time_from_which_a_job_is_due_is_offered(follow, is_sparse, settings):
    is_delayed = SERVED.index % 4 == 0
    columns = TIMES | {"created_at": at(SERVED.arrival - 900 * is_delayed), "x": at(SERVED.arrival)}
    columns["x"] = columns["x"].where(is_delayed | (not is_sparse))
    assert follow(columns, "arrival_time", **settings).waited == pytest.approx(SERVED.wait)


def test_columns_that_cannot_change_the_answer_are_only_listed(inquire):
    others = {
        "Due": at(SERVED.arrival + 3600),
        "Updated": at(SERVED.end + SERVED.index),
        "Took (s)": SERVED.work,
    }
    log = with_notes(inquire(TIMES | others | {"Customer": SERVED.index // 2 * 7 + 1000}))
    assert log.notes == [] and "Not used: 'Due', 'Updated', 'Took (s)' and 'Customer'." in log.accounting


def test_a_column_that_is_turned_off_is_not_offered(inquire):
    assert list(inquire(TIMES | {"x": SERVED.reviewer}).mapping.offers) == ["reviewer"]
    assert inquire(TIMES | {"x": SERVED.reviewer}, columns={"x": "none"}).notes == []


def test_the_reviewer_is_the_column_with_one_job_at_a_time(follow):
    columns = TIMES | {
        "a": np.resize(list("xyz"), len(SERVED))[SERVED.work.rank(method="first").astype(int) - 1]
    }
    log = follow(columns | {"b": SERVED.reviewer}, "reviewer")
    assert log.reviewer.tolist() == pd.factorize(SERVED.reviewer)[0].tolist()


def test_a_time_of_day_is_offered_for_a_bare_date(follow):
    came = at(SERVED.arrival)
    log = follow({"date": came.dt.date, "x": came.dt.time, "handling_seconds": SERVED.work}, "arrival_time")
    assert log.arrival == pytest.approx(8 * 3600 + SERVED.arrival)


@pytest.mark.parametrize(("unit", "seconds"), [("milliseconds", 0.001), ("minutes", 60)])
def test_timestamps_show_each_columns_unit(inquire, unit, seconds):
    columns = {"created_at": TIMES["created_at"], "ended": TIMES["finished"], "talk_time": SERVED.work}
    columns["wait_time"] = (SERVED.wait / seconds).round(3)
    for settings in ({}, {"handling_unit": "seconds"}):
        assert inquire(columns, **settings).settled().waited == pytest.approx(SERVED.wait, abs=0.1)
    (question,) = inquire(columns, handling_unit=unit).questions
    assert question.answers[0].settings == {"units.talk_time": "seconds"}


def test_waits_that_outlast_the_log_get_a_warning_with_a_unit(inquire):
    columns = {"created_at": TIMES["created_at"], "talk_time": SERVED.work, "wait_time": 1000 * SERVED.wait}
    (note,) = inquire(columns, handling_unit="seconds").notes
    assert "log.units to {wait_time: milliseconds}" in note
    reading = inquire(columns, handling_unit="seconds", units={"wait_time": "ms"})
    assert reading.notes == [] and reading.settled().waited == pytest.approx(SERVED.wait)


def test_a_duration_that_is_closed_minus_opened_gets_a_warning(inquire):
    columns = {"Opened": TIMES["created_at"], "Closed": TIMES["finished"]}
    (note,) = inquire(columns | {"Duration (s)": SERVED.work + SERVED.wait}).notes
    assert "Closed minus Opened" in note
    assert inquire(columns | {"Duration (s)": SERVED.work}).notes == []


def test_a_batch_is_read_with_a_warning(inquire):
    log = inquire(TIMES | {"created_at": at(SERVED.index % 3), "handling_seconds": SERVED.work}).settled()
    assert sorted(log.handling) == sorted(SERVED.work) and "one batch" in log_warnings(log)[0]


def test_unknown_outcomes_are_named_with_what_became_of_them(inquire):
    columns = {
        "created_at": at(JOBS.arrival),
        "started": at(JOBS.start.fillna(JOBS.end)),
        "ended": at(JOBS.end),
    }
    columns["status"] = np.where(JOBS.outcome, "Weg", "Fertig")
    note = next(note for note in inquire(columns).notes if "log.outcomes" in note)
    assert f"'Fertig' ({len(SERVED)} served)" in note and "log.outcomes to {Weg: gave_up}" in note
    reading = inquire(columns, outcomes={"Weg": "gave_up", "Fertig": "infer"})
    assert reading.notes == [] and ((reading.settled().outcome == ABANDONED) == JOBS.outcome).all()


def test_open_jobs_that_would_wait_for_ever_get_a_warning(inquire):
    is_first = SERVED.index == 0
    log = inquire({name: times.mask(is_first & (name != "created_at")) for name, times in TIMES.items()})
    assert "until the log ends" in log_warnings(log.settled())[0]


def test_recycled_ids_change_no_outcome(inquire):
    columns = {"created_at": at(JOBS.arrival), "wait_seconds": JOBS.wait, "talk_time_s": JOBS.work}
    log = inquire(columns | {"call_id": JOBS.index % 9}).settled()
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all()


def test_a_zero_clock_is_blank_unless_it_is_really_midnight(inquire):
    shift = 16 * 3600 - SERVED.start.iloc[9]  # so that one review starts at 00:00:00
    columns = {"created_at": at(JOBS.arrival + shift), "status": np.where(JOBS.outcome, "missed", "done")}
    columns |= {
        "started": at(JOBS.start + shift).dt.strftime("%T").fillna("0:00:00"),
        "talk_time_s": JOBS.work,
    }
    log = inquire(columns).settled()
    assert log.waited[~JOBS.outcome] == pytest.approx(SERVED.wait) and np.nanmax(log.waited) < 3600


def test_changes_of_status_in_any_words(inquire):
    steps = {"angelegt": SERVED.arrival - 1, "läuft": SERVED.start, "zu": SERVED.end}
    rows = pd.concat(
        pd.DataFrame({"a": "T" + SERVED.index.astype(str), "b": word, "c": at(time)})
        for word, time in steps.items()
    )
    reading = inquire(rows.sort_values("c"))
    assert len(reading.questions) == 2 and sorted(reading.result.handling) == sorted(SERVED.work)


ALL_TIMES = {"created_at": at(JOBS.arrival), "started": at(JOBS.start), "finished": at(JOBS.end)}


def test_a_rounded_duration_from_arrival_to_end_loses_its_wait(inquire):
    slow = SERVED.drop(columns="reviewer") * 10
    columns = {"created_at": at(slow.arrival), "started": at(slow.start), "finished": at(slow.end)}
    log = inquire(columns | {"duration_minutes": ((slow.end - slow.arrival) / 60).round()}).settled()
    assert log.handling == pytest.approx(slow.work, abs=30)


def test_a_start_that_precedes_every_other_time_is_the_arrival(inquire):
    reading = inquire({"Start Time": at(JOBS.arrival), "Taken": at(JOBS.start), "End Time": at(JOBS.end)})
    assert reading.questions[0].answers[0].settings == {"columns.arrival_time": ("Start Time",)}


def test_the_review_is_told_from_the_wait_before_it(inquire):
    columns = {"created_at": at(SERVED.arrival - 30), "a": at(SERVED.arrival - 1), "b": at(SERVED.start)}
    assert inquire(columns | {"c": at(SERVED.end)}).result.handling == pytest.approx(SERVED.work)


def test_a_second_column_may_show_the_abandonments(follow):
    columns = ALL_TIMES | {"status": "closed", "Grund": np.where(JOBS.outcome, "weg", "gut")}
    assert ((follow(columns, "outcome").outcome == ABANDONED) == JOBS.outcome).all()


def test_a_cancelled_call_that_only_rang_has_abandoned(inquire):
    columns = ALL_TIMES | {"started": at(JOBS.start.fillna(JOBS.arrival)), "handling_seconds": JOBS.work}
    log = inquire(columns | {"status": np.where(JOBS.outcome, "cancelled", "done")}).settled()
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all()


def test_a_foreign_wait_that_is_never_zero_is_offered(follow):
    columns = {
        "created_at": at(SERVED.arrival),
        "handling_seconds": SERVED.work,
        "Warten (s)": SERVED.wait + 1,
    }
    assert follow(columns, "wait_time").waited == pytest.approx(SERVED.wait + 1)


def test_a_few_whole_numbers_show_that_a_mark_parts_thousands(inquire):
    work = np.where(SERVED.index % 50, SERVED.work + 1000, 500).astype(int)
    cells = [f"{seconds:,}".replace(",", ".") for seconds in work]
    log = inquire({"created_at": at(SERVED.arrival), "handling_seconds": cells}).settled()
    assert log.handling == pytest.approx(work)


def test_a_clock_of_bare_digits_is_offered_its_date(inquire):
    came = at(SERVED.arrival).dt
    columns = {"Tag": came.strftime("%Y%m%d"), "arrival": came.strftime("%H%M"), "handling_seconds": 60}
    assert inquire(columns).result.span == pytest.approx(np.ptp(SERVED.arrival), abs=60)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"handling_minutes": SERVED.work, "agent": SERVED.reviewer}, "jobs at once, day and night"),
        ({"handling_seconds": SERVED.work.where(SERVED.index % 20 > 0, 9999)}, "{handling_seconds: 9999}"),
        (TIMES | {"created_at": at(SERVED.arrival).dt.tz_localize("UTC")}, "are taken as UTC"),
    ],
)
def test_a_doubtful_log_is_warned_of_and_a_sound_one_is_not(inquire, columns, warning):
    sound = TIMES | {"handling_seconds": SERVED.work, "agent": SERVED.reviewer}
    logs = [with_notes(inquire({"created_at": at(SERVED.arrival)} | export)) for export in (columns, sound)]
    assert [warning in " ".join(log.notes + log_warnings(log)) for log in logs] == [True, False]


def test_a_call_with_no_start_spent_its_whole_duration_waiting(inquire):
    log = inquire(ALL_TIMES | {"duration_seconds": JOBS.end - JOBS.arrival}).settled()
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all()
    assert log.handling[~JOBS.outcome] == pytest.approx(SERVED.work)


@pytest.mark.parametrize("nobody", ["", "Unassigned", "(not assigned)"])
def test_jobs_with_no_reviewer_may_have_abandoned(inquire, tmp_path, nobody):
    columns = ALL_TIMES | {"started": at(JOBS.start.fillna(JOBS.arrival))}
    reading = inquire(columns | {"agent": JOBS.reviewer.replace("", nobody)})
    options = reading.options.answered(reading.mapping.notes[-1].answers[0])
    log = with_notes(inquire_log(tmp_path / "log.csv", options, None, Needs()))
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all() and not log.notes


def test_a_word_alone_does_not_overrule_the_status(inquire):
    columns = TIMES | {"status": "done", "callback": np.where(SERVED.index % 9, "reached", "missed")}
    assert "outcome" not in inquire(columns).mapping.offers


def test_a_bare_date_is_offered_a_clock_of_bare_digits(inquire):
    came = at(SERVED.arrival + 8 * 3600).dt
    columns = {"Tag": came.strftime("%Y%m%d"), "Uhr": came.hour * 100 + came.minute, "handling_seconds": 60}
    assert inquire(columns).result.span == pytest.approx(np.ptp(SERVED.arrival), abs=60)


def test_a_duration_of_a_job_with_no_start_may_be_its_wait(inquire, tmp_path):
    reading = inquire(ALL_TIMES | {"duration_seconds": JOBS.work.where(~JOBS.outcome, JOBS.wait)})
    options = reading.options.answered(reading.mapping.notes[-1].answers[0])
    log = inquire_log(tmp_path / "log.csv", options, None, Needs()).settled()
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all()


def test_a_flag_named_abandoned_is_offered_beside_a_status(follow):
    columns = {"created_at": at(JOBS.arrival), "handling_seconds": JOBS.work + 5, "status": "closed"}
    log = follow(columns | {"abandoned": np.where(JOBS.outcome, "Y", "N")}, "outcome")
    assert ((log.outcome == ABANDONED) == JOBS.outcome).all()


@pytest.mark.parametrize("notation", ["%H%M", "%H:%M"])
def test_times_of_day_may_share_one_date_and_pass_midnight(inquire, notation):
    minutes = (SERVED[["arrival", "start", "end"]] + 22 * 3600) // 60 * 60
    columns = {f"{name}_time": at(seconds).dt.strftime(notation) for name, seconds in minutes.items()}
    stated = {role: ["Tag", role] for role in columns}
    columns["Tag"] = at(minutes.arrival).dt.strftime("%Y%m%d")
    for log in (inquire(columns, columns=stated).settled(), inquire(columns).result):
        assert np.nansum(log.handling) == (minutes.end - minutes.start).sum()
        assert log.waited.sum() == (minutes.start - minutes.arrival).sum()
