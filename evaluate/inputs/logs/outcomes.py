"""Turn a log's rows into jobs: map its outcome words, merge repeated ids, and settle each outcome."""

import re
from collections.abc import Iterable
from enum import IntEnum

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import FEW_VALUES, NEARLY_ALL
from evaluate.inputs.exported_log import ROUNDED_ID
from evaluate.inputs.logs.options import LogMapping
from evaluate.inputs.logs.times import is_needed
from evaluate.inputs.options import BLANK_WORD
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table
from evaluate.inputs.times.durations import ROUNDING
from evaluate.review_log.jobs import ABANDONED, OPEN, SERVED
from queueing.errors import InputError, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key


class Status(IntEnum):
    """A row's status, as `log.outcomes` names it. The maximum over a job's rows is its final one."""

    INFER = 0  # the job's times decide
    WAITING = 1
    OPEN = 2
    IN_REVIEW = 3
    # Abandoned only if no review is recorded, since "dropped" or "left up" may be a moderator's verdict.
    CANCELLED = 4
    GAVE_UP = 5
    DONE = 6


_WORDS = {  # the first pattern that matches wins
    Status.GAVE_UP: r"(?<!not )(?<!non )(?<!no )abandon|g[ai]ve ?up|^h[au]ng ?(up)?$|reneg|missed"
    r"|unanswered|no ?answer|not answered",
    Status.CANCELLED: r"cancel|withdr|expired|timed? ?out|dropped|^left|^lost|unserved|not wait|no ?show",
    Status.WAITING: r"^(new|created|(in |enter)?queued?|waiting|pending|on hold|to ?do|backlog|unresolved)",
    Status.OPEN: r"^((re)?open|assigned)",
    Status.IN_REVIEW: r"in ?(progress|review)|^(connect$|claimed|started|working|active|reviewing)",
    Status.DONE: r"^(served|done|closed|resolved|solved|complete|finished|answered|handled|reviewed|agent$)",
}
_FLAGS = dict.fromkeys((TOXIC, "y", "t"), Status.GAVE_UP) | dict.fromkeys((NON_TOXIC, "n", "f"), Status.INFER)
_WORDS_SHOWN = 8
# How each column is aggregated over a job's rows. Any other column keeps its last value that is not blank.
_MERGED = {"arrival": "min", "clock": "min", "start": "min", "end": "max", "status": "max", "wait": "min"}
_MOST_FAULTY = 0.05  # the share of times that may be out of order, by convention
_DISAGREEMENT = 0.2  # warn if handling times differ from end − start by this share in total


def status_of(word: str) -> Status:
    """Return the status that an English word such as "resolved" or "hung up" stands for."""
    text = re.sub(r"[_-]", " ", name_key(word))
    return next((status for status, words in _WORDS.items() if re.search(words, text)), Status.INFER)


def _meanings(mapping: LogMapping, words: Iterable[str]) -> dict[str, Status | None]:
    """Return each word's status, from `log.outcomes` or else in English, or None if it is not known."""
    stated = {name_key(word): Status[ours.upper()] for word, ours in mapping.options.outcomes.items()}
    stated |= {"": stated[BLANK_WORD]} if BLANK_WORD in stated else {}
    flags = _FLAGS if "abandon" in mapping.columns["outcome"][0] else {}  # a column such as is_abandoned
    return {
        word: stated.get(name_key(word), flags.get(label_key(word), status_of(word) or None))
        for word in words
    }


def read_statuses(mapping: LogMapping, table: Table) -> np.ndarray:
    """Return each row's `Status`, from the outcome column and `log.outcomes`."""
    column, stated = mapping.get("outcome"), set(map(name_key, mapping.options.outcomes))
    if column is None and stated:
        keys = [
            key for key, profile in mapping.profiles.items() if stated & set(map(name_key, profile.counts))
        ]
        raise mapping.lacks(
            "outcome", [mapping.answer("outcome", [key]) for key in keys], " for log.outcomes"
        )
    if column is None:
        return np.full(len(table), Status.INFER, np.int8)
    names = table.names(column)
    if stated and stated.isdisjoint(name_key(word) or BLANK_WORD for word in names.categories):
        hint = suggest(min(stated), filter(None, names.categories))
        raise InputError(f"{table.source}: no {column} is {min(stated)!r}, which log.outcomes names. {hint}")
    meanings = _meanings(mapping, names.categories)
    most_listed = 2 * FEW_VALUES * (column != mapping.get("reviewer"))
    for word, count in names.value_counts().drop("", errors="ignore").nlargest(most_listed).items():
        evidence, others = f"{count:,} rows", list[str]()
        if meanings[word] is None:
            evidence, others = f"{evidence}, not a known word", ["done", "gave_up", "waiting"]
        mapping.decide(f"outcomes.{word}", (meanings[word] or Status.INFER).name.lower(), evidence, others)
    return np.array([status or Status.INFER for status in meanings.values()], np.int8)[names.codes]


def unreviewed_words(words: np.ndarray, jobs: pd.DataFrame) -> dict[str, str]:
    """Return the likely status of each word whose jobs nearly all lack a review, if most others have one.

    Such jobs are still waiting or in review if they are among the last to come, and have otherwise abandoned.
    """
    is_reviewed = (jobs.handling > 0) & (jobs.reviewer.notna() | (jobs.reviewer.notna().mean() <= 0.5))
    if is_reviewed.all():
        return {}
    is_recent = (jobs.outcome == OPEN) & (jobs.arrival > jobs.arrival.quantile(0.75))
    signs = {"reviewed": is_reviewed, "waiting": is_recent, "in_review": jobs.start.notna() & jobs.end.isna()}
    shares = pd.DataFrame(signs).groupby(words).mean()
    unreviewed = shares[shares.reviewed < 1 - NEARLY_ALL]
    if unreviewed.empty or not is_reviewed[~np.isin(words, unreviewed.index)].mean() > 0.5:
        return {}
    shares["in_review"] *= (jobs.arrival > jobs.arrival.median()).groupby(words).mean()
    return {
        str(word): next(
            (name for name in ("waiting", "in_review") if shares[name][word] > NEARLY_ALL), "gave_up"
        )
        for word in unreviewed.index
        if word
    }


def check_words(mapping: LogMapping, table: Table, jobs: pd.DataFrame) -> None:
    """Warn of outcome words that are not known, and of any that say done for jobs that had no review."""
    if mapping.get("outcome") in (None, mapping.get("reviewer")):
        return
    names, stated = table.names(mapping.columns["outcome"][0]), set(map(name_key, mapping.options.outcomes))
    meanings = _meanings(
        mapping, (word for word in names.categories if word and name_key(word) not in stated)
    )
    unknown = [word for word, status in meanings.items() if status is None]
    done = [word for word, status in meanings.items() if status == Status.DONE]
    if not (unknown or (len(done) > 1 and jobs.handling.isna().any())):
        return
    words = np.asarray(names)[jobs.index]
    likely = {
        word: status for word, status in unreviewed_words(words, jobs).items() if word in unknown + done
    }
    doubtful, results = list(dict.fromkeys([*likely, *unknown])), []
    for word in doubtful[:_WORDS_SHOWN]:
        counts = zip(np.bincount(jobs.outcome[words == word]), ("served", "gave up", "open"), strict=False)
        result = " and ".join(f"{count:,} {outcome}" for count, outcome in counts if count) or "never last"
        results.append(f"{word!r} ({result}{', with no review on record' * (word in likely)})")
    if doubtful:
        more = f" and {len(doubtful) - len(results):,} more" * (len(doubtful) > len(results))
        problem = (
            f"These outcomes are not understood, so each job goes by its times: {', '.join(results)}{more}. "
            f"If a value of {table.header(mapping.columns['outcome'][0])} means that the job left "
            "unreviewed, or still waits, say so in log.outcomes."
        )
        answer = Answer(
            {f"outcomes.{word}": status for word, status in likely.items()}, "they had no review", 1
        )
        mapping.notes.append(Question(problem, [answer] if likely else []))


def check_unreviewed(mapping: LogMapping, table: Table, jobs: pd.DataFrame) -> None:
    """Warn of reviews that lack the start or the reviewer that most have, if no job shows as abandoned."""
    if (jobs.outcome == ABANDONED).any():
        return
    is_timed = jobs.handling > 0
    spans_sojourn = (jobs.end - jobs.arrival - jobs.handling).abs() <= ROUNDING
    lacks_reviewer, lacks_start = (
        is_timed & jobs.reviewer.isna(),
        is_timed & jobs.start.isna() & spans_sojourn,
    )
    half = is_timed.sum() / 2
    if 2 < lacks_reviewer.sum() < half:
        headers = mapping.headers(mapping.columns["reviewer"])
        words = np.asarray(table.names(mapping.columns["reviewer"][0]))[jobs.index[lacks_reviewer]]
        settings: dict[str, object] = {"columns.outcome": headers, "columns.reviewer": headers}
        settings |= {f"outcomes.{word or BLANK_WORD}": "gave_up" for word in pd.unique(words)}
        problem = f"{lacks_reviewer.sum():,} jobs have no reviewer, and count as reviewed."
    elif 2 < lacks_start.sum() < half:
        settings = {"columns.handling_time": ()}
        problem = f"{lacks_start.sum():,} jobs have no start, and count as reviewed."
    else:
        return
    mapping.notes.append(Question(problem, [Answer(settings, "if they left unreviewed")]))


def merge_repeats(rows: pd.DataFrame, mapping: LogMapping, table: Table) -> pd.DataFrame:
    """Merge the rows that share an id. `rows` is indexed by position in the table, with NaN for blanks."""
    column, merge_rule, notes = mapping.get("id"), mapping.options.repeated_ids, mapping.notes
    if column is None or merge_rule == "separate":
        return rows
    text = table.text(column).str.strip()
    if text.str.fullmatch(ROUNDED_ID).any():
        mapping.give_up("id", InputError("A spreadsheet has rounded it, so each row is a job of its own."))
        return rows
    ids = pd.factorize(text.mask(text == ""))[0][rows.index]
    is_repeated = (ids >= 0) & (np.bincount(ids + 1)[ids + 1] > 1)  # a blank id is -1
    if not is_repeated.any():
        return rows
    repeated = rows[is_repeated].assign(job=ids[is_repeated]).sort_values("arrival", kind="stable")
    if _are_events(repeated):
        repeated = _with_times_of_events(repeated, column, notes)
    elif merge_rule is None:  # by default, merge only rows that also share an arrival time
        by_arrival = repeated.groupby(["job", "arrival"]).ngroup()
        if reused := by_arrival.nunique() - repeated.job.nunique():
            notes.append(
                f"{reused:,} rows repeat an earlier {column} with another arrival time, and count as jobs "
                "of their own. To merge them, set log.repeated_ids to sum or longest. If they are changes "
                "of status, explain those with log.outcomes."
            )
        repeated["job"] = by_arrival
    merged = _merged(repeated, mapping, table)
    if len(merged) < len(repeated):
        notes.append(
            f"{len(repeated) - len(merged):,} rows repeat another's {column}, and are merged with it."
        )
    return pd.concat([rows[~is_repeated], merged])


def _are_events(repeated: pd.DataFrame) -> bool:
    """Return whether the rows are status changes: most ids advance in both time and status."""
    by_job = repeated.groupby("job")
    first, last = by_job[["arrival", "status"]].first(), by_job[["arrival", "status"]].last()
    moves_on = (
        (first.arrival < last.arrival) & (first.status <= Status.IN_REVIEW) & (first.status < last.status)
    )
    return bool(moves_on.mean() > 0.5)


def _with_times_of_events(repeated: pd.DataFrame, column: str, notes: list[str | Question]) -> pd.DataFrame:
    """Take the start from a job's first in-review row, and the end from its first final status."""
    time, status, job = repeated.arrival, repeated.status, repeated.job
    is_started = status == Status.IN_REVIEW
    if not is_started.any():
        is_started = (status == Status.OPEN) & job.duplicated()  # "open" after the first row
    start = time.where(is_started).groupby(job).transform("min")
    end = time.where(status >= Status.CANCELLED).groupby(job).transform("min")
    notes.append(
        f"Rows of one {column} are changes of status. A job arrives at its first, and is in review from "
        "when it is taken up until it is first done with."
    )
    pause = (
        time.where((status == Status.WAITING) & (time > start) & (time < end)).groupby(job).transform("min")
    )
    if paused := job[pause.notna()].nunique():
        advice = "If the review ends there, say in log.outcomes that this status is done."
        if (is_started & (time > pause)).any():
            advice = "Give a column of time spent, or type in each service_rate."
        notes.append(
            f"{paused:,} jobs go back to a waiting status before they are done, and that time counts as "
            f"work. {advice}"
        )
    times = {"start": repeated.start.fillna(start), "end": repeated.end.fillna(end)}
    return repeated.assign(**times)


def _merged(repeated: pd.DataFrame, mapping: LogMapping, table: Table) -> pd.DataFrame:
    """Aggregate each job's rows, and index the job by its first row's position in the table."""
    by_job = repeated.assign(place=repeated.index).groupby("job")
    merged = by_job.agg(
        {name: _MERGED.get(name, "last") for name in repeated if name != "job"} | {"place": "min"}
    )
    work = repeated.handling.where(repeated.handling > 0).groupby(repeated.job)
    merge_rule = mapping.options.repeated_ids
    if merge_rule is None:
        differs = np.isin(np.arange(len(table)), merged.place[work.min() < work.max()])
        cases = {"sum": "parts of the work", "longest": "running totals", "separate": "different jobs"}
        answers = [Answer({"repeated_ids": rule}, f"if they are {case}") for rule, case in cases.items()]
        table.refuse(differs, mapping.columns["id"][0], "has rows with different handling times.", answers)
    total = work.sum(min_count=1) if merge_rule == "sum" else work.max()
    return merged.assign(handling=total.fillna(merged.handling)).set_index("place")  # a zero stays a zero


def settle_outcomes(jobs: pd.DataFrame, mapping: LogMapping, table: Table) -> pd.DataFrame:
    """Return the jobs with `outcome`, `start`, `end` and `handling` as `Log` defines them."""
    arrival, status, logged_handling = (jobs[name].to_numpy() for name in ("arrival", "status", "handling"))
    rows, notes = table.frame.index[jobs.index], mapping.notes
    start = _not_before(jobs.start.to_numpy(), arrival, rows, mapping, "start_time")
    has_starts = not np.isnan(start).all()
    end = _not_before(jobs.end.to_numpy(), np.fmax(start, arrival), rows, mapping, "end_time")
    _compare_lengths(logged_handling, end - start, mapping)
    stopped_waiting = arrival + jobs.wait.to_numpy()

    # A review of zero length, shorter than the clock's resolution, counts if it has a reviewer or is done.
    is_confirmed = jobs.reviewer.notna().to_numpy() | (status == Status.DONE)
    began = start if has_starts else stopped_waiting
    elapsed = np.where((end > began) | is_confirmed, end - began, np.nan)
    handling = np.where(
        logged_handling > 0, logged_handling, np.nan if "handling_time" in mapping.columns else elapsed
    )
    handling[handling < 0] = np.nan
    # A phone system starts a call when it rings, so only its duration shows that nobody answered.
    only_rang = (status == Status.CANCELLED) & (logged_handling == 0) & (start == arrival)
    has_work = ~np.isnan(handling) | ((elapsed > 0) & ~only_rang)

    is_unfinished = np.isin(status, (Status.WAITING, Status.OPEN, Status.IN_REVIEW))
    # With no status, a job abandoned if it ended without starting, or waited and had zero handling time.
    no_status = status == Status.INFER
    ends_unstarted = no_status & has_starts & np.isnan(jobs.start.to_numpy()) & ~np.isnan(end)
    only_waited = no_status & ~np.isnan(stopped_waiting) & (logged_handling == 0) & ~is_confirmed
    may_abandon = (status == Status.CANCELLED) | ends_unstarted | only_waited
    has_abandoned = (status == Status.GAVE_UP) | (may_abandon & ~has_work)
    logs_work = has_starts or "handling_time" in mapping.columns
    is_done = (status == Status.DONE) | (no_status & (~np.isnan(end) | (not logs_work)))
    is_served = ~has_abandoned & (has_work | is_done | ~np.isnan(start))

    if (has_work & is_served & ~is_unfinished).any():
        handling[is_unfinished & np.isnan(end)] = np.nan  # the time so far is not the whole review's
    handling[~is_served] = np.nan
    abandoned_at = _abandonment_times(has_abandoned, arrival, stopped_waiting, end, start)
    # Derive a missing start from the wait, or else from the end and the handling time.
    if not has_starts:
        start = np.where(np.isnan(stopped_waiting), np.maximum(end - handling, arrival), stopped_waiting)
    end = np.where(has_abandoned, abandoned_at, np.where(np.isnan(end), start + handling, end))

    outcome = np.select([has_abandoned, is_served], [ABANDONED, SERVED], OPEN).astype(np.int8)
    if guessed := np.count_nonzero(has_abandoned & no_status):
        notes.append(
            f"Jobs that ended with no review are taken to have given up: {guessed:,} of {len(jobs):,}."
        )
    if untimed := np.count_nonzero(np.isnan(handling) & ~has_abandoned) * logs_work:
        notes.append(
            "Jobs that are open, or have a blank or zero handling time, count as arrivals and stay out of "
            f"the handling times: {untimed:,} of {len(jobs):,}."
        )
    start, end = np.where(is_served, start, np.nan), np.where(outcome == OPEN, np.nan, end)
    return jobs.assign(outcome=outcome, start=start, end=end, handling=handling)


def _abandonment_times(has_abandoned: np.ndarray, arrival: np.ndarray, *sources: np.ndarray) -> np.ndarray:
    """Return abandonment times from the first source that has them. Some tools log all such waits as 0."""
    abandoned_at = np.full(len(arrival), np.nan)
    for times in sources:
        if (times > arrival)[has_abandoned].any():
            abandoned_at = np.where(np.isnan(abandoned_at), times, abandoned_at)
    return abandoned_at


def _not_before(
    times: np.ndarray, earlier: np.ndarray, rows: pd.Index, mapping: LogMapping, role: str
) -> np.ndarray:
    """Clip `times` to `earlier`. Blank a few that are out of order; if many are, reject the column."""
    is_faulty = times < earlier - ROUNDING
    if not (count := np.count_nonzero(is_faulty)):
        return np.maximum(times, earlier)
    header = mapping.headers(mapping.columns.get(role, mapping.columns["arrival_time"]))[-1]
    before = "arrival" if role == "start_time" else "start"
    fault = (
        f"In {count:,} rows, such as row {rows[is_faulty.argmax()]}, {header} is before the job's {before}"
    )
    if count <= max(_MOST_FAULTY * np.count_nonzero(~np.isnan(times)), 1):
        mapping.notes.append(f"{fault}, and is taken as blank.")
        return np.where(is_faulty, np.nan, np.maximum(times, earlier))
    problem = f"{mapping.source.name}: {fault}. If they are on two clocks, set log.time_zone."
    if is_needed(mapping, role) or role not in mapping.columns:
        raise Question(problem, [mapping.answer(role, ())])
    mapping.give_up(role, InputError(problem))
    return np.full(len(times), np.nan)


def _compare_lengths(handling: np.ndarray, elapsed: np.ndarray, mapping: LogMapping) -> None:
    both = (handling > 0) & (elapsed > 0)
    if both.any() and abs((ratio := handling[both].sum() / elapsed[both].sum()) - 1) > _DISAGREEMENT:
        header = " + ".join(mapping.headers(mapping.columns["handling_time"]))
        problem = f"{header} is {ratio:.3g} times the time from start to end, and is taken as the work."
        mapping.notes.append(
            Question(problem, [mapping.answer("handling_time", (), "to go by start and end")])
        )
