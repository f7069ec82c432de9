"""Propose roles for a log's columns by their values, whatever their headers say.

Timestamps show their roles by the order in which they fall. A duration shows its role and its unit by the
difference that it matches. A reviewer never has two jobs at once, and an outcome goes with having no review.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import FEW_VALUES, NEARLY_ALL, STRONG_Z, Profile, best_ranking
from evaluate.inputs.headers import INSTANTS
from evaluate.inputs.labels import column_answers, known_labels
from evaluate.inputs.logs.options import LogMapping
from evaluate.inputs.logs.outcomes import Status, status_of, unreviewed_words
from evaluate.inputs.logs.sample import Keys, LogSample, follows, has_clock, says_duration
from evaluate.inputs.mapping import PROFILE_ROWS
from evaluate.inputs.questions import Answer
from evaluate.inputs.times.durations import ROUNDING, fitting_units
from evaluate.inputs.times.instants import DAY
from evaluate.review_log.jobs import ABANDONED
from queueing.errors import quoted_list
from queueing.system import System

_MORE_WORK = r"(hold|wrap|acw|after_?(call|contact))(?!.*threshold)"  # acw is after-call work
_PERSON = (
    r"^(?!.*(count|time|date|_at$)).*(agent|moderat|reviewer|worker|assigne|analyst|operator|(ed|en)_by)"
)
# Conventions: the serial correlation of waits, which depend on the last job's, and of times that count up.
_WAIT_CORRELATION, _TIME_CORRELATION = 0.2, 0.8


def arrival_answers(mapping: LogMapping) -> list[Answer]:
    """Return the columns that may be the arrival, which comes before a job's other times."""
    sample = LogSample(mapping)
    times = dict(sample.instants)
    if times and "start_time" in mapping.columns and "start_time" not in mapping.options.columns:
        times[mapping.columns["start_time"]] = sample.time_of("start_time")  # a call starts when it rings
    times = {keys: time for keys, time in times.items() if np.isnan(time).mean() < 0.5}
    spreads = {keys: np.ptp(np.nanquantile(time, (0.05, 0.95))) for keys, time in times.items()}
    widest = max(3 * float(np.median([*spreads.values(), 0])), 400 * DAY)  # dates of birth are spread wider
    likely = [keys for keys in times if has_clock(times[keys]) and 0 < spreads[keys] <= widest]
    numeric = [key for key, profile in mapping.profiles.items() if profile.numbers is not None]
    if any(keys[-1] not in numeric and keys in sample.instants for keys in likely):  # then numbers are ids
        likely = [keys for keys in likely if keys[-1] not in numeric]
    answers = []
    for keys, time in times.items():
        is_first = keys in likely and all(follows(time, times[other]) for other in likely)
        evidence, support = ("the earliest time", 1) if is_first else ("a time", -1 - (keys not in likely))
        answers.append(mapping.answer("arrival_time", keys, evidence, support, -np.nanmedian(time)))
    for key, profile in mapping.profiles.items() if not likely else ():  # a count from any zero
        if (
            profile.numbers is not None
            and not profile.is_identifier
            and profile.row_correlation > _TIME_CORRELATION
        ):
            answers.append(mapping.answer("arrival_time", [key], "it rises", 0, -np.nanmean(profile.numbers)))
    return answers


def work_answers(mapping: LogMapping) -> list[Answer]:
    """Return what may give the handling time: a start and an end, a duration, or changes of status."""
    sample, answers = LogSample(mapping), []
    arrival, start, end = map(sample.time_of, INSTANTS)
    later = {
        keys: time for keys, time in sample.instants.items() if follows(arrival, time) and has_clock(time)
    }
    starts: dict[Keys, np.ndarray] = {(): start} if "start_time" in mapping.columns else later
    ends: dict[Keys, np.ndarray] = {(): end} if "end_time" in mapping.columns else later
    for start_keys, end_keys in itertools.product(starts, ends):
        gap = ends[end_keys] - starts[start_keys]
        if not follows(starts[start_keys], ends[end_keys]) or np.mean(gap > 0) < 0.3:
            continue
        equal = [key for key, length in sample.lengths.items() if _share_equal(length, gap) > NEARLY_ALL]
        evidence = (
            f"{mapping.headers(equal)[0]} is the difference" if equal else "the times fall in this order"
        )
        roles = {"columns.start_time": start_keys, "columns.end_time": end_keys}
        settings = {role: mapping.headers(keys) for role, keys in roles.items() if keys}
        # Unlike a review, a wait is often 0, and resembles the last. A gap of two steps may hold both.
        others = [time for keys, time in later.items() if keys not in (start_keys, end_keys)]
        has_steps = any(
            follows(starts[start_keys], time) and follows(time, ends[end_keys]) for time in others
        )
        order = round(float(np.mean(gap[gap >= 0] > 0)), 1) + np.nanmedian(gap) / 1e9
        order -= (_serial_correlation(gap) > _WAIT_CORRELATION) + has_steps / 20
        answers.append(Answer(settings, evidence, 2 + bool(equal), order))
    for keys in () if answers or "start_time" in mapping.columns else ends:
        if follows(arrival, ends[keys]) and np.nanmax(ends[keys] - arrival) > 0:
            settings = mapping.answer("start_time", mapping.columns["arrival_time"]).settings
            settings |= mapping.answer("end_time", keys).settings if keys else {}
            answers.append(Answer(settings, "only if no job waited", -1))
    gaps = [time - arrival for time in (*later.values(), start, end)]
    for key, length in sample.lengths.items():
        share = max(_share_equal(length, gap) for gap in gaps)
        is_duration = says_duration(mapping.profiles[key])
        is_other = share > NEARLY_ALL or _is_like_wait(key, length) or _is_sum(sample, length)
        evidence = (
            "it fits between the times" if share else f"it holds {'durations' if is_duration else 'numbers'}"
        )
        support = -1 if is_other else int(share > 0 or is_duration)
        answers.append(
            mapping.answer("handling_time", [key], evidence, support, -abs(_serial_correlation(length)))
        )
    return [*_event_answers(mapping, arrival), *answers]


def _event_answers(mapping: LogMapping, time: np.ndarray) -> Iterator[Answer]:
    """Yield the settings under which rows are changes of status: an id's rows go through the same words."""
    cells = {key: profile.cells for key, profile in mapping.profiles.items()}
    for key in filter(None, map(mapping.get, ("id", "outcome"))):
        cells[key] = Profile(mapping.load([key], PROFILE_ROWS), key).cells
    ids = [key for key in cells if len(time) / FEW_VALUES <= len(set(cells[key])) <= len(time) / 2]
    statuses = [key for key in cells if 2 < len(set(cells[key])) <= FEW_VALUES]
    for id_key, key in itertools.product(ids[:3], statuses[:10]):
        rows = pd.DataFrame({"job": cells[id_key], "word": cells[key]}).iloc[np.argsort(time, kind="stable")]
        steps = rows[rows.word != ""].drop_duplicates()
        places = steps.groupby("job").cumcount().groupby(steps.word).agg(["mean", "std", "size"])
        is_usual = (places["size"] > steps.job.nunique() / 2) & (places["std"] < 0.7)  # most jobs, one place
        words = places[is_usual].sort_values("mean").index
        if len(words) > 2 and places["std"][words[0]] < 0.3:
            meanings = dict(zip(words, ["waiting", "in_review", *["done"] * len(words)], strict=False))
            settings = mapping.answer("id", [id_key]).settings | mapping.answer("outcome", [key]).settings
            outcomes = {f"outcomes.{word}": meaning for word, meaning in meanings.items()}
            yield Answer(settings | outcomes, "if rows are changes of status", 0, 1)


def offer_columns(mapping: LogMapping, jobs: pd.DataFrame, system: System | None) -> None:
    """Offer each unused column that could change the reading. `jobs` goes by row number."""
    sample, by_role = LogSample(mapping), defaultdict(list)
    jobs = jobs.reindex(sample.rows)
    offers = [
        offer for keys in sample.instants for offer in _roles_of_time(sample, keys, jobs.handling.to_numpy())
    ]
    for role, answer in (*offers, *_roles_of_lengths(sample, jobs), *_roles_of_names(mapping, jobs, system)):
        by_role[role].append(answer)
    for role in sorted(by_role, key=lambda role: role == "label"):  # the label is what no other role takes
        mapping.offer(role, by_role[role])


def _roles_of_time(sample: LogSample, keys: Keys, work: np.ndarray) -> Iterator[tuple[str, Answer]]:
    """Yield each role that a timestamp's place in the job's life allows."""
    mapping = sample.mapping
    time = sample.instants[keys]
    arrival_keys = sample.mapping.columns["arrival_time"]
    arrival, start, end = map(sample.time_of, INSTANTS)
    delay, has_start, has_end = time - arrival, "start_time" in mapping.columns, "end_time" in mapping.columns

    def as_role(role: str, evidence: str, is_clear: bool = False, earlier: Keys = ()) -> tuple[str, Answer]:
        return role, mapping.answer(role, (*earlier, *keys), evidence, is_clear, -np.nansum(delay))

    if keys[0] in arrival_keys:
        yield as_role("arrival_time", "the date with its time of day", True)
    elif (
        np.isnan(delay).all()
        or not has_clock(time)
        or (not np.nanstd(delay) and not (follows(time, start) and np.nanmax(delay) > 0))
    ):
        return
    elif follows(time, arrival):
        if np.nanmedian(delay) > -DAY and np.nanmin(delay) < 0:
            yield as_role("arrival_time", "it is earlier")
    elif follows(time, start) and np.nanmax(start - time) > ROUNDING:
        is_partial = (np.isnan(time) | (delay < 0)).any() and len(arrival_keys) == 1  # then the later counts
        yield as_role(
            "arrival_time", "if jobs cannot start before it", False, arrival_keys if is_partial else ()
        )
    elif follows(start, time):
        if not has_end:
            yield as_role("end_time", "it follows the start", _share_equal(work, time - start) > NEARLY_ALL)
        elif (
            follows(time, end) and np.nanmax(end - time) > ROUNDING and "handling_time" not in mapping.columns
        ):
            yield as_role("end_time", "if the review ends then")
    elif follows(arrival, time) and not has_start:
        may_end, fits_work = not has_end and follows(arrival + work - 60, time), _share_equal(work, delay) > 0
        if may_end:
            yield as_role("end_time", "it leaves time for the review", fits_work)
        may_start = follows(time, end) if has_end else not (may_end and fits_work)
        if may_start and "wait_time" not in mapping.columns:
            yield as_role("start_time", "it follows the arrival", not may_end)


def _roles_of_lengths(sample: LogSample, jobs: pd.DataFrame) -> Iterator[tuple[str, Answer]]:
    """Yield the durations that may be the wait, the work or a part of it."""
    mapping = sample.mapping
    work = jobs.handling.to_numpy()
    work_keys = sample.mapping.columns.get("handling_time", ())
    times = [jobs[name].to_numpy() for name in ("arrival", "start", "end")]
    gaps = [work, *(later - earlier for earlier, later in itertools.combinations(times, 2))]
    more = [key for key in mapping.unused if re.search(_MORE_WORK, key) and "talk" in "".join(work_keys)]
    if more:
        yield "handling_time", mapping.answer("handling_time", [*work_keys, *more], "if they are work too")
    lacks_wait = not {"start_time", "wait_time"} & set(mapping.columns)
    totals = [times[2] - times[0], *sample.lengths.values()][: FEW_VALUES * lacks_wait]
    for key, length in sample.lengths.items():
        is_duration, is_like_wait = says_duration(mapping.profiles[key]), _is_like_wait(key, length)
        is_new = np.nanstd(length) > 0 and key not in more
        is_new = is_new and not any(_share_equal(length, gap) > NEARLY_ALL for gap in gaps)
        is_new_wait = is_new and np.nanmax(length) > 1 and _serial_correlation(length) > _WAIT_CORRELATION
        if any(_share_equal(length, total - work) > NEARLY_ALL for total in totals if total is not length):
            yield "wait_time", mapping.answer("wait_time", [key], "it and the work add up to the whole", 2)
        elif lacks_wait and (is_like_wait or is_new_wait):
            yield (
                "wait_time",
                mapping.answer(
                    "wait_time", [key], "it varies as waits do", bool(is_new_wait and is_duration)
                ),
            )
        elif is_new and is_duration and not is_like_wait:
            if lacks_wait:
                yield "wait_time", mapping.answer("wait_time", [key], "if that is the wait")
            if "handling_time" not in mapping.options.columns:
                yield "handling_time", mapping.answer("handling_time", [key], "if that is the work")


def _roles_of_names(
    mapping: LogMapping, jobs: pd.DataFrame, system: System | None
) -> Iterator[tuple[str, Answer]]:
    """Yield the columns of recurring values that may be the reviewer, the outcome or the label."""
    others = {}
    # A status such as "closed" may hide the abandonments that another column shows.
    lacks_outcome = "outcome" not in mapping.columns or not (
        "outcome" in mapping.options.columns or (jobs.outcome == ABANDONED).any()
    )
    for key, profile in mapping.profiles.items():
        if not 1 < len(profile.counts) <= len(jobs) / 3:
            continue
        words = np.array(profile.cells)
        if "reviewer" not in mapping.columns and (answer := _as_reviewer(mapping, profile, words, jobs)):
            yield "reviewer", answer
        elif profile.has_few_values:
            if lacks_outcome and (answer := _as_outcome(mapping, profile, words, jobs)):
                yield "outcome", answer
            else:
                others[mapping.headers([key])] = words
    if "label" in mapping.columns or not others or (system and len(system) == 1):
        return
    for answer in column_answers(mapping, "label", known_labels(system) if system else ()):
        if (cells := others.get(answer.settings["columns.label"])) is not None:
            z = best_ranking(jobs.handling.to_numpy(), cells).z  # classes tend to differ in their work
            answer = replace(answer, support=2 * answer.support + (z > STRONG_Z), order=z)
            if answer.support or mapping.is_drafting:
                yield "label", answer


def _as_reviewer(
    mapping: LogMapping, profile: Profile, owners: np.ndarray, jobs: pd.DataFrame
) -> Answer | None:
    """Return the answer for a column whose values have far fewer overlapping reviews than chance gives."""
    start, end = jobs.start.to_numpy(), (jobs.start + jobs.handling).to_numpy()
    codes, overlaps = np.where(owners == "", -1, pd.factorize(owners)[0]), list[int]()
    for owner in (codes, np.random.default_rng(0).permutation(codes)):
        order = np.lexsort((start, owner))
        is_same = (np.diff(owner[order]) == 0) & (owner[order][1:] >= 0)
        overlaps.append(int(np.sum(is_same & (start[order][1:] < end[order][:-1] - ROUNDING))))
    is_serial, is_named = overlaps[1] >= 5 * max(overlaps[0], 1), bool(re.search(_PERSON, profile.key))
    evidence = f"{len(profile.counts):,} values{', each with one job at a time' * is_serial}"
    answer = mapping.answer(
        "reviewer", [profile.key], evidence, 2 * is_serial + is_named, -len(profile.counts)
    )
    return answer if answer.support else None


def _as_outcome(
    mapping: LogMapping, profile: Profile, words: np.ndarray, jobs: pd.DataFrame
) -> Answer | None:
    """Return the answer for a column that has words for a status, or one that goes with having no review."""
    is_job = jobs.arrival.notna().to_numpy()
    known = {status_of(word) for word in profile.counts} - {Status.INFER}
    unreviewed = unreviewed_words(words[is_job], jobs[is_job])
    is_named = (Status.GAVE_UP in known or len(known) > 1) and "outcome" not in mapping.columns
    is_named |= "abandon" in profile.key and len(profile.counts) == 2
    separates = np.isin(words, list(unreviewed)).sum() > 2
    meanings = {f"outcomes.{word}": status for word, status in unreviewed.items() if not status_of(word)}
    evidence = f"it holds {quoted_list(profile.counts, 3)}"
    evidence = f"{quoted_list(unreviewed, 3)} had no review" if separates else evidence
    settings = mapping.answer("outcome", [profile.key]).settings | meanings
    return Answer(settings, evidence, is_named + separates) if is_named or separates else None


def _share_equal(length: np.ndarray, gap: np.ndarray) -> float:
    """Return the share of rows in which a duration equals a gap, in the unit that fits best, or 0 if none."""
    return max(fitting_units(length, [gap]).values(), default=0.0)


def _is_sum(sample: LogSample, total: np.ndarray) -> bool:
    """Return whether a duration is the sum of two others, as a call's is of its wait and its talk."""
    others = [
        length for length in sample.lengths.values() if length is not total and np.nanmax(length) > ROUNDING
    ]
    pairs = itertools.combinations(others[:FEW_VALUES], 2)
    return any(np.mean(np.abs(first + second - total) <= ROUNDING) > NEARLY_ALL for first, second in pairs)


def _is_like_wait(key: str, length: np.ndarray) -> bool:
    is_queue_like = (
        (length == 0).any() and np.nanmax(length) > 1 and _serial_correlation(length) > _WAIT_CORRELATION
    )
    return is_queue_like or bool(re.search("wait|queue", key))


def _serial_correlation(values: np.ndarray) -> float:
    ranks = pd.Series(values).dropna().rank()
    return float(np.nan_to_num(ranks.autocorr())) if ranks.nunique() > 2 and len(ranks) > FEW_VALUES else 0.0
