"""Propose roles for a log's columns by their values, whatever their headers say.

Timestamps show their roles by the order in which they fall. A duration shows its role and its unit by the
difference that it matches. A reviewer never has two jobs at once, and an outcome goes with having no review.
Each function returns `Answer`s, the likeliest first, which `inquiry.py` tries before the user sees them.
"""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import NEARLY_ALL, STRONG_Z, Profile, best_ranking
from evaluate.inputs.headers import INSTANTS
from evaluate.inputs.labels import column_answers, known_labels
from evaluate.inputs.logs.options import LogMapping
from evaluate.inputs.logs.outcomes import Status, status_of, unreviewed_words
from evaluate.inputs.logs.times import CLOCK_SKEW, instant_reader
from evaluate.inputs.mapping import PROFILE_ROWS
from evaluate.inputs.questions import Answer
from evaluate.inputs.times.dates import plausible_orders
from evaluate.inputs.times.durations import ROUNDING, DurationReader, fitting_units
from evaluate.inputs.times.instants import DAY, split_unit
from queueing.errors import InputError, quoted_list
from queueing.system import System

_TIME = r"\d:\d\d|\d[-/.]\w+[-/.]\d|^\d{5,}([.,]\d+)?$|\d\d \w{3,} \d\d"
_LENGTH = r"^\d+:\d\d|^\d[\d.,]* ?[^\W\d_]{1,8}\b|^P[T\d]"
_MORE_WORK = r"(hold|wrap|acw|after_?(call|contact))(?!.*threshold)"  # acw is after-call work
_PERSON = r"agent|moderat|review|worker|assign|analyst|operator|handler|annotator|resol.*by|closed.*by"
# Conventions. Under two hours, 1:30:00 is likelier a duration than a time of day, and a time of day is of the
# same job only if it is typically within six hours of its arrival. A wait is like the one before it.
_SHORTEST_CLOCK, _LONGEST_CLOCK_DELAY, _WAIT_CORRELATION = 2 * 3600, 6 * 3600, 0.2

Keys = tuple[str, ...]


@dataclass(eq=False)
class TimeCandidates:
    """The timestamps and durations in a log's first rows. `jobs` has any that were read, by row number."""

    mapping: LogMapping
    jobs: pd.DataFrame | None = None

    def for_arrival(self) -> tuple[list[Answer], bool]:
        """Return the columns that may be the arrival, and whether the first comes before all the others."""
        times = {keys: time for keys, time in self._unused.items() if np.isnan(time).mean() < 0.5}
        spreads = {keys: np.ptp(np.nanquantile(time, (0.05, 0.95))) for keys, time in times.items()}

        def rank(keys: Keys) -> tuple[bool, bool, int, float]:
            is_usual = 0 < spreads[keys] <= 3 * np.median(list(spreads.values()))  # unlike a date of birth
            precedes = sum(_follows(times[keys], other) for other in times.values())
            return _has_clock(times[keys]), is_usual, precedes, -np.nanmedian(times[keys])

        ranked = sorted(times, key=rank, reverse=True)
        answers = [
            self.mapping.answer("arrival_time", keys, "a time" if keys != ranked[0] else "the earliest time")
            for keys in ranked
        ]
        for key, profile in self.mapping.profiles.items() if not answers else ():  # a count from any zero
            if (
                profile.numbers is not None
                and not profile.is_identifier
                and np.mean(np.diff(profile.numbers) >= 0) > NEARLY_ALL
            ):
                answers += [self.mapping.answer("arrival_time", [key], "numbers that rise")] * (
                    len(profile.counts) > 2
                )
        return answers, bool(ranked) and all(
            _follows(times[ranked[0]], times[keys]) for keys in ranked if all(rank(keys)[:2])
        )

    def for_work(self) -> tuple[list[Answer], bool]:
        """Return the columns that may give the handling time, and whether the first stands out."""
        later = {
            keys: time for keys, time in self._unused.items() if _follows(self._in_use["arrival_time"], time)
        }
        starts, ends = ({(): self._in_use[role]} if role in self._in_use else later for role in INSTANTS[1:])
        pairs = []
        for (start_keys, start), (end_keys, end) in itertools.product(starts.items(), ends.items()):
            if (
                _follows(start, end)
                and np.mean(end > start) > 0.3
                and _has_clock(end)
                and np.nanstd(end - start)
            ):
                matching = [
                    key
                    for key, length in self._lengths.items()
                    if _share_equal(length, end - start) > NEARLY_ALL
                ]
                evidence = (
                    f"{self.mapping.headers(matching)[0]} is their difference"
                    if matching
                    else "they follow the arrival in this order"
                )
                roles = {
                    role: keys
                    for role, keys in zip(INSTANTS[1:], (start_keys, end_keys), strict=True)
                    if keys
                }
                settings = {f"columns.{role}": self.mapping.headers(keys) for role, keys in roles.items()}
                rank = bool(matching), round(float(np.mean(end > start)), 1), -np.nanmedian(end - start)
                pairs.append((rank, Answer(settings, evidence)))
        pairs.sort(key=lambda pair: pair[0], reverse=True)
        gaps = [time - self._in_use["arrival_time"] for time in (*later.values(), *self._in_use.values())]
        ranks = {key: self._rank_as_work(key, gaps) for key in self._lengths}
        keys = sorted(ranks, key=ranks.__getitem__, reverse=True)
        lengths = [
            self.mapping.answer("handling_time", [key], "durations" if any(ranks[key][1:3]) else "numbers")
            for key in keys
        ]
        if pairs:
            is_clear = len(pairs) == 1 or pairs[0][0][0] > pairs[1][0][0]
            return [pairs[0][1], *lengths[:2], *(answer for _, answer in pairs[1:]), *lengths[2:]], is_clear
        strong = [
            key for key in keys if ranks[key][0] and any(ranks[key][1:3]) and not self._is_like_wait(key)
        ]
        events = self._as_events()
        return (lengths + events if strong else events + lengths), strong == keys[:1] != [] or (
            len(keys) == 1 and not events
        )

    def offer(self) -> None:
        """Offer the unused timestamps and durations that could change the reading."""
        mapping, by_role, clear_roles = self.mapping, dict[str, list[Answer]](), set()
        for keys, time in self._unused.items():
            for role, answer, is_clear in self._roles_of(keys, time):
                by_role.setdefault(role, []).append(answer)
                clear_roles |= {role} if is_clear else set()
        work = mapping.columns.get("handling_time", ())
        more = (
            [key for key in mapping.unused if re.search(_MORE_WORK, key)] if "talk" in "".join(work) else []
        )
        by_role["handling_time"] = [
            mapping.answer("handling_time", [*work, *more], "if they are work too")
        ] * bool(more)
        times = [self._read[name].to_numpy() for name in ("arrival", "start", "end")]
        gaps = [self._work, *(later - earlier for earlier, later in itertools.combinations(times, 2))]
        for key in [key for key in self._lengths if key not in more]:
            if not {"start_time", "wait_time"} & set(mapping.columns):
                end, arrival = (self._times(role) for role in ("end_time", "arrival_time"))
                is_clear = _share_equal(self._lengths[key], end - arrival - self._work) > NEARLY_ALL
                if is_clear or self._is_like_wait(key):
                    evidence = "it fills the time before the review" if is_clear else "it varies as waits do"
                    by_role.setdefault("wait_time", []).append(mapping.answer("wait_time", [key], evidence))
                    clear_roles |= {"wait_time"} if is_clear else set()
                    continue
            if (
                self._is_duration(key)
                and not self._is_like_wait(key)
                and not any(_share_equal(self._lengths[key], gap) > NEARLY_ALL for gap in gaps)
            ):
                by_role["handling_time"].append(mapping.answer("handling_time", [key], "if that is the work"))
        for role, answers in by_role.items():
            mapping.offer(role, answers, is_clear=role in clear_roles and len(answers) == 1)

    def _roles_of(self, keys: Keys, time: np.ndarray) -> Iterator[tuple[str, Answer, bool]]:
        """Yield each role that a timestamp's place in the job's life allows, and whether it is clear."""
        mapping, (arrival, start, end) = self.mapping, map(self._times, INSTANTS)
        delay, arrival_keys, has_start = (
            time - arrival,
            mapping.columns["arrival_time"],
            not np.isnan(start).all(),
        )
        if keys[0] in arrival_keys:
            yield "arrival_time", mapping.answer("arrival_time", keys, "the date with its time of day"), True
        elif (
            np.isnan(delay).all() or not np.nanstd(delay) or not _has_clock(time)
        ):  # as a deadline or a copy is
            return
        elif _follows(time, arrival) and np.nanmedian(delay) > -DAY:
            yield "arrival_time", mapping.answer("arrival_time", keys, "it is earlier"), False
        elif not _follows(arrival, time):
            if has_start and _follows(time, start) and len(arrival_keys) == 1:
                yield "arrival_time", mapping.answer("arrival_time", keys, "it is before the start"), False
        elif (
            has_start
            and _follows(time, start)
            and np.nanmedian(start - time) > -ROUNDING
            and np.nanmax(start - time) > ROUNDING
        ):
            both = (*arrival_keys, *keys) if np.isnan(time).any() and len(arrival_keys) == 1 else keys
            yield (
                "arrival_time",
                mapping.answer("arrival_time", both, "if jobs cannot start before it"),
                False,
            )
        elif has_start:
            if np.isnan(end).all() or (_follows(time, end) and "handling_time" not in mapping.columns):
                is_exact = _share_equal(self._work, time - start) > NEARLY_ALL and np.isnan(end).all()
                yield "end_time", mapping.answer("end_time", keys, "it follows the start"), is_exact
        else:
            ends_work = np.isnan(end).all() and _follows(arrival + self._work - 60, time)
            if ends_work:
                yield (
                    "end_time",
                    mapping.answer("end_time", keys, "it leaves time for the review"),
                    _share_equal(self._work, delay) > 0,
                )
            if (
                (np.isnan(end).all() or _follows(time, end))
                and "wait_time" not in mapping.columns
                and not (ends_work and _share_equal(self._work, delay))
            ):
                yield (
                    "start_time",
                    mapping.answer("start_time", keys, "it follows the arrival"),
                    not ends_work,
                )

    def _rank_as_work(self, key: str, gaps: list[np.ndarray]) -> tuple[bool, bool, bool, float]:
        """Return a sort key. Work is not all of a gap, but fits one; and unlike waits, each job has its own."""
        share = max((_share_equal(self._lengths[key], gap) for gap in gaps), default=0)
        return (
            share <= NEARLY_ALL,
            share > 0,
            self._is_duration(key),
            -abs(_serial_correlation(self._lengths[key])),
        )

    def _is_duration(self, key: str) -> bool:
        return self.mapping.profiles[key].numbers is None or bool(split_unit(key)[1]) or "duration" in key

    def _is_like_wait(self, key: str) -> bool:
        length = self._lengths[key]
        is_queue_like = (
            _serial_correlation(length) > _WAIT_CORRELATION and (length == 0).any() and np.nanmax(length) > 1
        )
        return is_queue_like or bool(re.search("wait|queue", key))

    def _as_events(self) -> list[Answer]:
        """Return the settings under which rows are changes of status, if some pair of columns reads so."""
        profiles, time, answers = self.mapping.profiles, self._in_use["arrival_time"], []
        cells = {key: profile.cells for key, profile in profiles.items()}
        for role in ("id", "outcome"):
            if key := self.mapping.get(role):
                cells[key] = Profile(self.mapping.load([key], PROFILE_ROWS), key).cells
        ids = [key for key in cells if len(time) / 20 <= len(set(cells[key])) <= len(time) / 2]
        for id_key, key in itertools.product(
            ids[:3], [key for key in cells if 2 < len(set(cells[key])) <= 20][:10]
        ):
            rows = pd.DataFrame({"job": cells[id_key], "word": cells[key], "time": time}).sort_values(
                "time", kind="stable"
            )
            firsts, place = rows.word[~rows.job.duplicated()], rows.groupby("job").time.rank(pct=True)
            if (
                id_key != key
                and firsts.value_counts(normalize=True).iloc[0] > 0.5
                and rows.duplicated(["job", "word"]).mean() < 0.5
            ):
                counts = rows.word.value_counts()
                common = counts.index[counts > len(firsts) / 2]
                words = [
                    word for word in place.groupby(rows.word).mean().sort_values().index if word in common
                ]
                statuses = dict(zip(words, ["waiting", "in_review", *["done"] * len(words)], strict=False))
                settings = (
                    self.mapping.answer("id", [id_key]).settings
                    | self.mapping.answer("outcome", [key]).settings
                )
                settings |= {f"outcomes.{word}": status for word, status in statuses.items()}
                answers += [Answer(settings, "if rows are changes of status")] * (len(words) > 2)
        return answers

    def _times(self, role: str) -> np.ndarray:
        return self._in_use.get(role, np.full(len(self._rows), np.nan))

    @cached_property
    def _rows(self) -> pd.Index:
        return self.mapping.load([], PROFILE_ROWS).frame.index

    @cached_property
    def _read(self) -> pd.DataFrame:
        return (pd.DataFrame({"handling": []}) if self.jobs is None else self.jobs).reindex(self._rows)

    @property
    def _work(self) -> np.ndarray:
        return self._read.handling.to_numpy()

    @cached_property
    def _lengths(self) -> dict[str, np.ndarray]:
        """The columns that may hold durations, in seconds or as bare numbers."""
        lengths, timed = {}, {keys[-1] for keys in self._unused}
        for key, profile in self.mapping.profiles.items():
            if key in timed or profile.is_identifier:
                continue
            if profile.numbers is None and profile.matches(_LENGTH):
                with suppress(InputError):
                    lengths[key] = DurationReader(profile.table, "s", None, 0, []).read(key, is_work=False)
            elif profile.numbers is not None and np.nanmin(profile.numbers) >= -1:
                if self._is_duration(key) or len(profile.counts) >= min(
                    6, len(profile.cells) / 2
                ):  # unlike a grade
                    lengths[key] = profile.numbers
        return lengths

    @cached_property
    def _in_use(self) -> dict[str, np.ndarray]:
        """The seconds of each role that has a timestamp."""
        columns, times = self.mapping.columns, dict[str, np.ndarray]()
        seconds = self._seconds([key for role in INSTANTS for key in columns.get(role, ())])
        for role in [role for role in INSTANTS if role in columns]:
            times[role] = _joined(
                [seconds.get(key, np.full(len(self._rows), np.nan)) for key in columns[role]],
                times.get("arrival_time"),
            )
        return times

    @cached_property
    def _unused(self) -> dict[Keys, np.ndarray]:
        """The seconds of each unused timestamp, which may be a date and a time of day in two columns."""
        mapping, order = self.mapping, list(self.mapping.source.headers)
        keys = [
            key
            for key, profile in mapping.profiles.items()
            if not profile.is_identifier
            and (profile.matches(_TIME) or (mapping.options.arrival_unit and profile.numbers is not None))
        ]
        if not keys:
            return {}
        arrival, arrival_keys = self._in_use.get("arrival_time"), mapping.columns.get("arrival_time", ())
        seconds = self._seconds([*keys, *arrival_keys])
        clocks = [
            key
            for key in keys
            if key in seconds and _is_clock(seconds[key]) and not mapping.options.arrival_unit
        ]
        dates = [key for key in seconds if key not in clocks and not _has_clock(seconds[key])]
        if dates:  # a spreadsheet keeps a time of day as a fraction of a day. Unlike scores, these rise
            for key, profile in mapping.profiles.items():
                if (
                    (numbers := profile.numbers) is not None
                    and np.nanmax(numbers) < 1
                    and np.mean(np.diff(numbers) > 0) > 0.7
                ):
                    seconds[key], clocks = numbers * DAY, [*clocks, key]
        times: dict[Keys, np.ndarray] = {
            (key,): seconds[key] for key in keys if key in seconds and key not in clocks
        }
        for key in [key for key in clocks if np.nanmedian(seconds[key]) >= _SHORTEST_CLOCK]:
            date = min(dates, key=lambda date: abs(order.index(key) - order.index(date) - 0.5), default=None)
            if date and (date not in arrival_keys or not _has_clock(self._times("arrival_time"))):
                times[date, key] = seconds[date] + seconds[key]
                times.pop((date,), None)
            elif (
                arrival is not None
                and np.nanmedian((time := _joined([seconds[key]], arrival)) - arrival) < _LONGEST_CLOCK_DELAY
            ):
                times[key,] = time
        return dict(sorted(times.items(), key=lambda item: np.nanmedian(item[1])))

    def _seconds(self, keys: list[str]) -> dict[str, np.ndarray]:
        """Return those of these columns that hold times, as their clocks showed them."""
        table, parsed, seconds = self.mapping.load(keys, PROFILE_ROWS), {}, {}
        for key in [key for key in table.frame if not pd.api.types.is_datetime64_any_dtype(table.frame[key])]:
            table.frame[key] = table.text(key).where(
                table.text(key).str.contains(r"\d"), ""
            )  # as in "pending"
        reader = instant_reader(self.mapping, table)
        for key in table.frame:
            with suppress(InputError):
                parsed[key] = reader.parse([key])
        for key, times in parsed.items():
            order = (
                reader.date_order
                or plausible_orders(np.concatenate([times.days for times in parsed.values()]))[0]
            )
            with suppress(InputError):
                seconds[key] = replace(reader, date_order=order).resolve({key: times})[key].wall
        return {key: wall for key, wall in seconds.items() if not np.isnan(wall).all()}


def offer_categories(mapping: LogMapping, jobs: pd.DataFrame, system: System | None) -> None:
    """Offer the unused columns that may be the reviewer, the outcome or the label. `jobs` goes by row number."""
    if not (profiles := {key: p for key, p in mapping.profiles.items() if len(p.counts) > 1}):
        return
    rows = next(iter(profiles.values())).table.frame.index
    jobs = jobs[jobs.index.isin(rows)]
    positions, reviewers, outcomes, by_work = rows.get_indexer(jobs.index), [], [], {}
    for key, profile in profiles.items():
        recurs, header = len(profile.counts) <= len(rows) / 3, mapping.headers([key])[0]
        if not recurs:
            continue
        words = np.array(profile.cells)[positions]
        if "reviewer" not in mapping.columns:
            seen, expected = (
                _overlaps(words, jobs),
                _overlaps(np.random.default_rng(0).permutation(words), jobs),
            )
            if (is_clear := expected >= 5 and seen <= expected / 5) or (
                re.search(_PERSON, key) and not profile.matches(_TIME)
            ):
                evidence = f"{len(profile.counts):,} values{', each with one job at a time' * is_clear}"
                reviewers.append(
                    (is_clear, -len(profile.counts), mapping.answer("reviewer", [key], evidence))
                )
                continue
        if profile.has_few_values and "outcome" not in mapping.columns:
            statuses, unreviewed = (
                {word: status_of(word) for word in profile.counts},
                unreviewed_words(words, jobs),
            )
            known = set(statuses.values()) - {Status.INFER}
            if (
                (unreviewed and np.isin(words, list(unreviewed)).sum() > 2)
                or Status.GAVE_UP in known
                or len(known) > 1
            ):
                settings = {
                    f"outcomes.{word}": status
                    for word, status in unreviewed.items()
                    if not statuses.get(word)
                }
                evidence = (
                    f"{quoted_list(unreviewed, 3)} had no review"
                    if unreviewed
                    else f"it holds {quoted_list(statuses, 3)}"
                )
                outcomes.append(
                    (
                        bool(unreviewed),
                        len(known),
                        Answer(mapping.answer("outcome", [key]).settings | settings, evidence),
                    )
                )
                continue
        if profile.has_few_values:
            by_work[header] = best_ranking(jobs.handling.to_numpy(), words).z
    for role, ranked in (("reviewer", reviewers), ("outcome", outcomes)):
        ranked.sort(key=lambda candidate: candidate[:2], reverse=True)
        mapping.offer(
            role,
            [answer for *_, answer in ranked],
            is_clear=bool(ranked) and (ranked[0][0] or len(ranked) == 1),
        )
    if "label" not in mapping.columns and (system is None or len(system) > 1):
        answers, is_clear = column_answers(mapping, "label", known_labels(system) if system else ())
        answers = [answer for answer in answers if answer.settings["columns.label"][0] in by_work]
        if not is_clear:  # a class is worth telling apart if its reviews take another time
            answers.sort(key=lambda answer: -by_work[answer.settings["columns.label"][0]])
        mapping.offer("label", answers, is_clear=is_clear or sum(z > STRONG_Z for z in by_work.values()) == 1)


def _overlaps(owners: np.ndarray, jobs: pd.DataFrame) -> int:
    """Count the reviews that start while their owner's previous one goes on."""
    start, end = jobs.start.to_numpy(), (jobs.start + jobs.handling).to_numpy()
    order = np.lexsort((start, owners))
    is_same = (owners[order][1:] == owners[order][:-1]) & (owners[order][1:] != "")
    return int(np.count_nonzero(is_same & (start[order][1:] < end[order][:-1] - ROUNDING)))


def _follows(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Return whether one time is at or after another in nearly all of the rows that have both."""
    delay = (later - earlier)[~np.isnan(later - earlier)]
    return len(delay) > 0 and bool(np.mean(delay < -ROUNDING) <= 0.03)


def _share_equal(length: np.ndarray, gap: np.ndarray) -> float:
    """Return the share of rows in which a duration equals a gap, in the unit that fits best, or 0 if none."""
    return max(fitting_units(length, [gap]).values(), default=0.0)


def _serial_correlation(values: np.ndarray) -> float:
    ranks = pd.Series(values).dropna().rank().to_numpy()
    return (
        float(np.corrcoef(ranks[1:], ranks[:-1])[0, 1])
        if len(ranks) > 20 and ranks[1:].std() * ranks[:-1].std()
        else 0.0
    )


def _has_clock(time: np.ndarray) -> bool:
    return bool(np.nan_to_num(time % DAY).any())


def _is_clock(time: np.ndarray) -> bool:
    return bool(np.nanmax(time, initial=0) <= DAY)


def _joined(parts: list[np.ndarray], arrival: np.ndarray | None) -> np.ndarray:
    """Return a timestamp from its columns. A bare time of day is taken as the next one after the arrival."""
    time = (
        parts[0] + parts[1] if len(parts) > 1 and any(map(_is_clock, parts)) else np.fmax(parts[0], parts[-1])
    )
    if arrival is not None and _is_clock(time) and not _is_clock(arrival):
        return arrival - CLOCK_SKEW + (time - arrival + CLOCK_SKEW) % DAY
    return time
