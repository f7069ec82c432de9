"""Generate one team's log and scores with known answers, and disguise them as other tools' exports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-16 08:00")
UNITS = {"milliseconds": 0.001, "seconds": 1, "minutes": 60}
HEADERS = {  # ours, another tool's, and foreign ones
    "arrival": ["arrival_time", "Created At", "Eingang", "受付"],
    "start": ["start_time", "Started", "Beginn", "inicio"],
    "end": ["end_time", "Resolved", "Ende", "конец"],
    "work": ["handling_time", "Talk time", "Dauer", "duración"],
    "wait": ["wait_time", "Queue time", "Wartezeit", "espera"],
    "outcome": ["outcome", "Status", "Ergebnis", "estado"],
    "reviewer": ["reviewer", "moderator_id", "Bearbeiter", "担当"],
    "label": ["label", "true_class", "Urteil", "veredicto"],
    "score": ["score", "probability", "Wert", "toxicidad"],
}
OUTCOME_WORDS = [("served", "abandoned"), ("erledigt", "aufgelegt"), ("Sent home", "Walked out"), ("A", "B")]
LABEL_WORDS = [("0", "1"), ("false", "true"), ("ham", "spam"), ("gut", "böse"), ("non-abusive", "abusive")]
TIME_COLUMNS = [("start", "end"), ("start", "work"), ("wait", "work", "end"), ("start", "end", "work")]


def make_jobs(rng, count=300, reviewers=3):
    """Serve Poisson arrivals first come, first served. A job abandons once its patience runs out."""
    arrival = rng.exponential(75, count).cumsum().round()
    label = rng.random(count) < 0.3
    work, patience = np.ceil(rng.gamma(3, np.where(label, 110, 50))), np.ceil(rng.exponential(500, count))
    free, rows = np.zeros(reviewers), []
    for time, length, limit in zip(arrival, work, patience, strict=True):
        desk = free.argmin()
        if (wait := max(free[desk] - time, 0)) > limit:
            rows.append((np.nan, time + limit, 0, limit, True, ""))
        else:
            free[desk] = time + wait + length
            rows.append((time + wait, free[desk], length, wait, False, f"m{desk}"))
    jobs = pd.DataFrame(rows, columns=["start", "end", "work", "wait", "outcome", "reviewer"])
    score = (1 / (1 + np.exp(-rng.normal(3 * (label - 0.6))))).round(4)
    return jobs.assign(arrival=arrival, label=label, score=score)


@dataclass
class Export:
    frame: pd.DataFrame
    headers: dict  # by the name in `make_jobs`
    labels: tuple  # the words for 0 and 1
    has_header: bool

    def save(self, path):
        self.frame.to_csv(path, index=False, header=self.has_header)
        return path


def disguise(jobs, names, rng, foreign=None):
    """Export some columns under other headers, units and words, in any order, among unrelated columns."""

    def pick(options):
        return options[rng.integers(len(options))]

    foreign = rng.random() if foreign is None else foreign
    labels, outcomes, notation = (
        pick(LABEL_WORDS),
        pick(OUTCOME_WORDS),
        pick(["%F %T", "%d.%m.%Y %T", "unix"]),
    )
    columns, headers = {}, {}
    for name in names:
        header, cells = pick(HEADERS[name][2:] if rng.random() < foreign else HEADERS[name][:2]), jobs[name]
        if name in ("arrival", "start", "end"):
            times = START + pd.to_timedelta(cells, "s")
            cells = cells + START.timestamp() if notation == "unix" else times.dt.strftime(notation)
        elif name in ("work", "wait"):
            unit = pick([*UNITS, "clock"])
            if unit == "clock":
                cells = (pd.Timestamp(0) + pd.to_timedelta(cells, "s")).dt.strftime("%T")
            else:
                cells, header = (cells / UNITS[unit]).round(4), header + pick(["", f" ({unit})"])
        elif name in ("label", "outcome"):
            cells = np.array(labels if name == "label" else outcomes)[cells.astype(int)]
        columns[header], headers[name] = cells, header
    count = len(jobs)
    unrelated = {
        "Nr": np.arange(count) + 1001,
        "Kunde": rng.integers(10**6, 10**7, count),
        "Priorität": rng.integers(1, 5, count),
        "Betreff": [f"Frage zu Konto {n}" for n in rng.integers(999, size=count)],
        "Betrag": rng.lognormal(5, 1, count).round(2),
        "Kanal": rng.choice(["web", "app", "mail"], count),
        "Geburtstag": (pd.Timestamp("1975") + pd.to_timedelta(rng.integers(9000, size=count), "D")).strftime(
            "%F"
        ),
        "Notiz": "",
    }
    columns |= {header: cells for header, cells in unrelated.items() if rng.random() < 0.4}
    frame = pd.DataFrame(columns)[list(rng.permutation(list(columns)))]
    has_header = foreign == 1 or rng.random() > 0.1
    if not has_header:
        headers = {name: f"column_{frame.columns.get_loc(header) + 1}" for name, header in headers.items()}
    return Export(frame, headers, labels, has_header)
