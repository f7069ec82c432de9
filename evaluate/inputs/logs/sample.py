"""Find the timestamps and the durations in a log's first rows, by their values alone."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import FEW_VALUES, Profile
from evaluate.inputs.headers import INSTANTS
from evaluate.inputs.logs.options import LogMapping
from evaluate.inputs.logs.times import CLOCK_SKEW, instant_reader
from evaluate.inputs.mapping import PROFILE_ROWS
from evaluate.inputs.times.dates import plausible_orders
from evaluate.inputs.times.durations import ROUNDING, DurationReader
from evaluate.inputs.times.instants import DAY, split_unit
from queueing.errors import InputError

_TIME = r"\d:\d\d|\d[-/.]\w+[-/.]\d|^\d{5,}([.,]\d+)?$|\d\d \w{3,} \d\d"
_LENGTH = r"^[\d-]+:\d\d|^\d[\d.,]* ?[^\W\d_]{1,8}\b|^P[T\d]"
# Conventions. Under two hours, 1:30:00 is likelier a duration than a time of day. A time of day is of the
# same job if it is typically within six hours of the arrival. Numbers of under six values are grades.
_EARLIEST_CLOCK, _LONGEST_CLOCK_DELAY, _FEWEST_LENGTHS = 2 * 3600, 6 * 3600, 6

# The columns of one timestamp: a whole one, or a date and a time of day.
Keys = tuple[str, ...]


@dataclass(eq=False)
class LogSample:
    """The first rows of a log. Times are in seconds as the clocks showed them, and NaN where blank."""

    mapping: LogMapping

    def time_of(self, role: str) -> np.ndarray:
        """Return the times of a role, which are all NaN if it has no column."""
        keys, blank = self.mapping.columns.get(role, ()), np.full(len(self.rows), np.nan)
        parts = [self._seconds.get(key, blank) for key in keys] or [blank]
        is_pair = len(parts) > 1 and any(map(_is_clock, parts))
        time = parts[0] + parts[1] if is_pair else np.fmax(parts[0], parts[-1])
        return time if role == "arrival_time" else self._after_arrival(time)

    @cached_property
    def rows(self) -> pd.Index:
        """The rows' numbers in the file."""
        return self.mapping.load([], PROFILE_ROWS).frame.index

    @cached_property
    def instants(self) -> dict[Keys, np.ndarray]:
        """The unused timestamps."""
        if not self._candidates:
            return {}
        mapping, seconds, order = self.mapping, dict(self._seconds), list(self.mapping.source.headers)
        arrival, arrival_keys = self.time_of("arrival_time"), mapping.columns.get("arrival_time", ())
        keys = [key for key in self._candidates if key in seconds]
        if mapping.options.arrival_unit:  # any numbers are then times, unless they are out of order
            return {(key,): seconds[key] for key in keys if follows(arrival, seconds[key])}
        dates = [key for key in (*keys, *arrival_keys) if key in seconds and not has_clock(seconds[key])]
        for key, profile in mapping.profiles.items() if dates else ():
            numbers = profile.numbers  # times of day rise from row to row, unlike scores
            if numbers is None or profile.is_identifier or np.mean(np.diff(numbers) > 0) <= 0.5:
                continue
            if np.nanmax(numbers) < 1 and np.mean(np.diff(numbers) > 0) > 0.7:
                seconds[key], keys = numbers * DAY, [*keys, key]
            elif (
                100 < np.nanmax(numbers) < 2400
                and not (numbers % 100 > 59).any()
                and len(numbers) > FEW_VALUES
            ):
                seconds[key], keys = numbers // 100 * 3600 + numbers % 100 * 60, [*keys, key]  # 806 is 8:06
        times: dict[Keys, np.ndarray] = {(key,): seconds[key] for key in keys if not _is_clock(seconds[key])}
        for key in keys:
            if not _is_clock(seconds[key]) or np.nanmedian(seconds[key]) < _EARLIEST_CLOCK:
                continue
            date = min(dates, key=lambda date: abs(order.index(key) - order.index(date) - 0.5), default=None)
            if date and not (date in arrival_keys and has_clock(arrival)):
                times[date, key] = seconds[date] + seconds[key]
                times.pop((date,), None)
            elif np.mean((time := self._after_arrival(seconds[key])) - arrival < _LONGEST_CLOCK_DELAY) > 0.3:
                times[key,] = time
        return times

    @cached_property
    def lengths(self) -> dict[str, np.ndarray]:
        """The unused columns that may hold durations, in seconds or as bare numbers."""
        lengths, times = {}, {keys[-1] for keys in self.instants}
        for key, profile in self.mapping.profiles.items():
            if key in times or profile.is_identifier:
                continue
            if profile.numbers is None and profile.matches(_LENGTH):
                with suppress(InputError):
                    lengths[key] = DurationReader(profile.table, "s", None, 0, []).read(key, is_work=False)
            is_varied = len(profile.counts) >= min(_FEWEST_LENGTHS, len(self.rows) / 2) or says_duration(
                profile
            )
            is_serial_number = (
                len(profile.counts) > FEW_VALUES
                and profile.row_correlation > 0.99
                and not says_duration(profile)
            )
            if (
                profile.numbers is not None
                and np.nanmin(profile.numbers) >= -1
                and is_varied
                and not is_serial_number
            ):
                lengths[key] = profile.numbers
        return lengths

    @cached_property
    def _candidates(self) -> list[str]:
        has_unit = bool(self.mapping.options.arrival_unit)
        return [
            key
            for key, profile in self.mapping.profiles.items()
            if (profile.matches(_TIME) or (has_unit and profile.numbers is not None))
            and not profile.is_identifier
        ]

    @cached_property
    def _seconds(self) -> dict[str, np.ndarray]:
        """Each column that holds times, whether or not it has a role."""
        in_use = [key for role, keys in self.mapping.columns.items() if role in INSTANTS for key in keys]
        table, parsed, seconds = self.mapping.load([*in_use, *self._candidates], PROFILE_ROWS), {}, {}
        reader = instant_reader(self.mapping, table)
        for key in table.frame:
            if not pd.api.types.is_datetime64_any_dtype(
                table.frame[key]
            ):  # a word such as "pending" is blank
                table.frame[key] = table.text(key).where(table.text(key).str.contains(r"\d"), "")
            with suppress(InputError):
                parsed[key] = reader.parse([key])
        for key, times in parsed.items():
            days = np.concatenate([other.days for other in parsed.values()])
            with suppress(InputError):
                in_order = replace(reader, date_order=reader.date_order or plausible_orders(days)[0])
                seconds[key] = in_order.resolve({key: times})[key].wall
        return {key: wall for key, wall in seconds.items() if not np.isnan(wall).all()}

    def _after_arrival(self, time: np.ndarray) -> np.ndarray:
        """Take a bare time of day as the next one after the arrival."""
        arrival = self.time_of("arrival_time") - CLOCK_SKEW
        return arrival + (time - arrival) % DAY if _is_clock(time) and not _is_clock(arrival) else time


def follows(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Return whether one time is at or after another in all but 3% of the rows that have both."""
    delay = (later - earlier)[~np.isnan(later - earlier)]
    return len(delay) > 0 and bool(np.mean(delay < -ROUNDING) <= 0.03)


def has_clock(time: np.ndarray) -> bool:
    """Return whether times are more than dates."""
    return bool(np.nan_to_num(time % DAY).any())


def says_duration(profile: Profile) -> bool:
    """Return whether a column's notation or header shows that its values are durations."""
    return profile.numbers is None or bool(split_unit(profile.key)[1]) or "duration" in profile.key


def _is_clock(time: np.ndarray) -> bool:
    return bool(np.nanmax(time, initial=0) <= DAY)
