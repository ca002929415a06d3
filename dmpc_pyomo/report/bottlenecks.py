"""For each shared resource of a run: when it was the bottleneck, who used it, and what more of it would have saved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dmpc_pyomo._text import counted
from dmpc_pyomo.report.episodes import sample_numbers
from dmpc_pyomo.report.labels import figure, percent, time_text, unit_of
from dmpc_pyomo.report.records import RunRecord, saving_column, use_column

_FULL = 1e-3  # of a resource's size: the room that may be left in one that counts as full
_NO_SAVING = 1e-6, 1e-7  # of the run's cost, and outright: the price that a solver leaves on a limit that is far away
_PERIODS_NAMED = 4
USERS_NAMED = 3


@dataclass(eq=False)
class Bottleneck:
    """One resource in one run. The arrays and tables have a row a sample."""

    name: str
    binds: np.ndarray  # whether the capacity held the plant back
    at_minimum: np.ndarray  # whether the minimum did
    periods: list[tuple[float, float]]  # from start to end, of the samples that bind
    savings: pd.Series | None  # of one more unit; NaN where a sample did not converge, and None if there are no prices
    is_exact: bool  # false for a record with only the first price of each sample, which may understate the saving
    uses: pd.DataFrame  # a column a user, the largest first; no columns if they were not recorded

    @property
    def saving(self) -> float | None:
        return None if self.savings is None else float(self.savings[self.binds].sum())

    def shares(self) -> pd.Series:
        """Each user's part of the use, in per cent, while the resource was the bottleneck; or else throughout."""
        totals = (self.uses[self.binds] if self.binds.any() else self.uses).sum()
        totals = totals[totals > 0]  # one that feeds the resource is no user
        return (100 * totals / totals.sum()).sort_values(ascending=False, kind="stable")


def bottlenecks(run: RunRecord) -> list[Bottleneck]:
    """The resources that have a use over time, those worth the most first."""
    resources = [one for one in run._outline.couplings if one.kind == "resource"]
    timed = [one for one in resources if f"{one.name}.capacity" in run.trajectories and len(run.steps)]
    found = [_bottleneck(run, one.name, one.subsystems) for one in timed]
    return sorted(found, key=lambda one: (-(one.saving or 0), -one.binds.sum()))


def _bottleneck(run: RunRecord, name: str, users: tuple[str, ...]) -> Bottleneck:
    times = run.steps.index
    use, capacity = (run.trajectories[f"{name}.{part}"].to_numpy()[: len(times)] for part in ("use", "capacity"))
    size = np.abs(np.nan_to_num([use, capacity], posinf=0, neginf=0)).max()
    is_full = use >= capacity - _FULL * size
    recorded = run.resources.get(saving_column(name))
    is_exact = recorded is not None and recorded.notna().all()
    first_prices = run.prices.get(name, pd.Series(np.nan, times))
    savings = (first_prices if recorded is None else recorded.fillna(first_prices)).astype(float)
    savings = savings.where(run.steps["status"] == "converged")
    noise = _NO_SAVING[0] * run.steps["cost"].abs().sum() + _NO_SAVING[1]
    worth = savings.to_numpy() * (size or 1.0)
    has_prices = (np.abs(worth) > noise).any()
    binds = np.where(np.isnan(worth), is_full, worth > noise) if has_prices else is_full
    binds = binds | (is_full & _gives_up(run, users))
    columns = {use_column(name, user): user for user in users if use_column(name, user) in run.resources}
    uses = run.resources[list(columns)].rename(columns=columns) if columns else pd.DataFrame(index=times)
    uses = uses[uses.sum().sort_values(ascending=False, kind="stable").index]
    known = savings if has_prices or not binds.any() else None
    return Bottleneck(name, binds, worth < -noise, _stretches(run, binds), known, bool(is_exact), uses)


def _gives_up(run: RunRecord, users: tuple[str, ...]) -> np.ndarray:
    """The samples in which a user's plan passes a limit. If it is ranked, what the user lacks may have no price."""
    is_of_user = run.given_up["name"].str.startswith(tuple(f"{user}." for user in users))
    return run.steps.index.isin(run.given_up.index[is_of_user])


def _stretches(run: RunRecord, binds: np.ndarray) -> list[tuple[float, float]]:
    """A gap in a live record ends one."""
    starts = run.steps.index.to_numpy(dtype=float)
    ends = starts + (run._outline.sample_time or 0)
    goes_on = binds[:-1] & binds[1:] & (np.diff(sample_numbers(run)) == 1)
    is_first = binds & ~np.append(False, goes_on)
    is_last = binds & ~np.append(goes_on, False)
    return list(zip(starts[is_first].tolist(), ends[is_last].tolist(), strict=True))


def account(run: RunRecord, one: Bottleneck) -> str:
    """The answer in a few sentences of plain text, which follow the resource's name."""
    count = int(one.binds.sum())
    samples = counted(len(one.binds), "sample")
    if not count:
        sentences = ["was never the bottleneck, so one more unit would have saved nothing."]
    else:
        sentences = [f"was the bottleneck in {count:,} of {samples}, {_periods(run, one)}.", _saving(run, one)]
    if one.at_minimum.any():
        cost = "" if one.savings is None else figure(-one.savings[one.at_minimum].sum())
        sentences.append(
            f"Its minimum held the plant back in {one.at_minimum.sum():,} of {samples}: one unit less of that would "
            f"have saved about {cost}."
        )
    if len(one.shares()):
        sentences.append(f"Its users{' in those samples' if count else ''}: {_users(one)}.")
    elif not one.uses.shape[1]:
        sentences.append("This record does not say who used it.")
    return " ".join(sentences)


def summary_table(run: RunRecord, found: list[Bottleneck]) -> pd.DataFrame:
    rows = {
        one.name: {
            "samples as the bottleneck": int(one.binds.sum()),
            "when": _periods(run, one),
            "one more unit saves": "not known" if one.saving is None else figure(one.saving),
            "users": _users(one),
        }
        for one in found
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("resource")


def _periods(run: RunRecord, one: Bottleneck) -> str:
    named = [f"from {start:g} to {time_text(end, run._outline)}" for start, end in one.periods[:_PERIODS_NAMED]]
    rest = len(one.periods) - _PERIODS_NAMED
    return ", ".join(named) + (f" and in {counted(rest, 'more period')}" if rest > 0 else "")


def _saving(run: RunRecord, one: Bottleneck) -> str:
    if one.savings is None or one.saving is None:
        return "The run has no prices for it, so what more of it would have saved is not known."
    unit = unit_of(run._outline, [one.name]) or "unit"
    share = f", or {percent(100 * one.saving / run.cost)} of the run's cost" if run.cost > 0 else ""
    unknown = int(one.savings[one.binds].isna().sum())
    rest = f" That leaves out {counted(unknown, 'sample')} that did not converge." if unknown else ""
    about = "about" if one.is_exact else "at least"
    return f"One more {unit} of capacity would have saved {about} {figure(one.saving)}{share}.{rest}"


def _users(one: Bottleneck) -> str:
    shares = one.shares()
    named = len(shares) if len(shares) == USERS_NAMED + 1 else USERS_NAMED
    parts = [f"{user} {share:.3g} %" for user, share in shares.head(named).items()]
    rest = shares.iloc[named:]
    return ", ".join(parts + ([f"{counted(len(rest), 'other')} {rest.sum():.3g} %"] if len(rest) else []))
