"""A run told as stretches of samples: its gaps, the health of a live control, and the limits that were given up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmpc_pyomo.report.records import RunRecord

_FAULTY = ("degraded", "no control")  # among the words of a live record's column "health"
_STORY = ["health", "manual", "held", "missing"]


def is_live(run: RunRecord) -> bool:
    return "started" in run.steps


def sample_numbers(run: RunRecord) -> np.ndarray:
    """As in the log. A live record has no row for a sample that passed with no move."""
    steps = run.steps
    if "sample" in steps:
        return steps["sample"].to_numpy(dtype=int)
    if not is_live(run):
        return np.arange(len(steps))
    return np.round(steps.index.to_numpy(dtype=float) / (run._outline.sample_time or 1.0)).astype(int)


def missed_samples(run: RunRecord) -> int:
    return int((np.diff(sample_numbers(run)) - 1).sum())


def gaps(run: RunRecord) -> list[tuple[float, float]]:
    """From the end of the sample before each to the start of the one after it."""
    times = run.steps.index.to_numpy(dtype=float)
    before = np.flatnonzero(np.diff(sample_numbers(run)) > 1)
    return [(times[at] + (run._outline.sample_time or 0.0), times[at + 1]) for at in before]


def with_gaps(run: RunRecord, table: pd.DataFrame) -> pd.DataFrame:
    """A table by time with an empty row in each gap, so that no line is drawn across."""
    starts = [start for start, _ in gaps(run)]
    return table.reindex(table.index.union(starts).rename(table.index.name)) if starts else table


def is_sound(run: RunRecord) -> pd.Series:
    """For each sample of a live record, whether it had no fault. The earliest records tell one only by its reason."""
    steps = run.steps
    health = steps.get("health", pd.Series("", steps.index))
    return (steps["status"] == "converged") & (steps["reason"] == "") & ~health.isin(_FAULTY)


def health_episodes(run: RunRecord) -> pd.DataFrame:
    """A row for each stretch of a live record in which the same held, and one for each gap."""
    steps = run.steps
    numbers = sample_numbers(run)
    stories = steps.reindex(columns=_STORY, fill_value="")
    untold = np.where(is_sound(run), "no fault", "fault")
    stories["health"] = stories["health"].where(stories["health"] != "", untold)
    follows_gap = np.diff(numbers, prepend=numbers[:1]) > 1
    firsts = np.flatnonzero((stories != stories.shift()).any(axis=1).to_numpy() | follows_gap)
    rows = {}
    for first, end in zip(firsts, np.append(firsts, len(steps))[1:], strict=True):
        if follows_gap[first]:
            rows[_stretch(numbers[first - 1] + 1, numbers[first] - 1)] = {"health": "no samples"}
        rows[_stretch(numbers[first], numbers[end - 1])] = {
            "from (UTC)": steps["started"].iloc[first][:19].replace("T", " "),
            **stories.iloc[first],
            "first reason": steps["reason"].iloc[first],
        }
    columns = ["from (UTC)", *_STORY, "first reason"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="samples"), columns).fillna("")
    return table.loc[:, (table != "").any()]


def _stretch(first: int, last: int) -> str:
    return f"{first}" if first == last else f"{first} to {last}"


def given_up_episodes(run: RunRecord) -> pd.DataFrame:
    """A row for each stretch of samples in which a limit was given up, the earliest first.

    A limit that plans passed only later in their horizons has one row, with no violation.
    """
    places = run.steps.index.get_indexer(run.given_up.index)
    given_up = run.given_up.assign(sample=sample_numbers(run)[places])[places >= 0].reset_index()
    rows = []
    for (name, side), own in given_up.groupby(["name", "side"], sort=False):
        passed = own[own["violation"] > 0]
        stretches = [part for _, part in passed.groupby((passed["sample"].diff() != 1).cumsum())]
        for part in stretches or [own]:
            end = part["time"].iloc[-1] + (run._outline.sample_time or 0.0)
            rows.append(
                (name, side, part["violation"].max(), part["time"].iloc[0], end, len(part), part["planned"].max())
            )
    columns = ["name", "side", "by up to", "from time", "to time", "samples", "most in a plan"]
    return pd.DataFrame(rows, columns=columns).sort_values("from time", kind="stable").set_index("name")
