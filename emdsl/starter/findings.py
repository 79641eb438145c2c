"""All that a table shows about itself: which columns to fill and to use, its layout, and the rules that it obeys."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from emdsl.errors import DataError
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Mask
from emdsl.starter.columns import Columns, Profile, read_columns
from emdsl.starter.identities import Identity, find_identities
from emdsl.starter.indicators import Indicators, find_indicators
from emdsl.starter.keys import groups_alike, groups_of, is_function_of
from emdsl.starter.lines import Rule, Speller, joined, literal, named
from emdsl.starter.long_totals import find_flags, long_totals
from emdsl.starter.panels import LongPanel, WidePanel, find_long_panel, find_wide_panels, ranks
from emdsl.starter.ranges import transform_of
from emdsl.starter.skips import Skip, find_skips
from emdsl.starter.totals import RowTotals, total_columns, total_rows
from emdsl.syntax import quote_name
from emdsl.tables import Table

FEWEST_OBSERVED = 5
MOST_FILLED_LEVELS, MOST_LEVELS = 100, 500
MOST_PREDICTORS = 25  # complete columns


@dataclass
class Findings:
    table: Table
    columns: Columns
    speller: Speller
    kept: Mask  # (rows,): those that take part
    targets: list[Profile] = field(default_factory=list)  # the columns to fill
    predictors: list[Profile] = field(default_factory=list)  # complete ones
    label: Profile | None = None
    transforms: dict[str, str] = field(default_factory=dict)
    pooled: dict[str, Profile] = field(
        default_factory=dict
    )  # for a column of a wide layout, all of that layout's values
    long_panel: LongPanel | None = None
    wide_panels: list[WidePanel] = field(default_factory=list)
    indicators: Indicators | None = None
    row_totals: RowTotals | None = None
    parts: list[str] = field(default_factory=list)  # columns that add up to another
    identities: list[Identity] = field(default_factory=list)
    skips: list[Skip] = field(default_factory=list)
    remarks: list[Rule] = field(default_factory=list)  # on how cells are read, and which rows take part

    @property
    def profiles(self) -> dict[str, Profile]:
        return self.columns.profiles

    @property
    def layout(self) -> tuple[Profile, ...]:
        """The columns that place a row in a long panel."""
        return (*self.long_panel.units, *self.long_panel.time) if self.long_panel else ()

    def leave_out(self, profiles: Iterable[Profile], reason: str) -> None:
        leaving = {profile.name for profile in profiles}
        self.columns.left_out |= dict.fromkeys(leaving, reason)
        self.targets = [profile for profile in self.targets if profile.name not in leaving]
        self.predictors = [profile for profile in self.predictors if profile.name not in leaving]

    def numbers(self) -> list[Profile]:
        """The targets and predictors that are numbers, in the table's order."""
        numbers = [profile for profile in (*self.targets, *self.predictors) if profile.kind == "number"]
        return sorted(numbers, key=lambda profile: self.speller.position[profile.name])

    def scores(self, profiles: Iterable[Profile]) -> Floats:
        """(some rows, profiles): standardised ranks, with 0 for a hole."""
        step = max(self.table.n_rows // 2_000, 1)
        return np.nan_to_num(np.column_stack([ranks(profile.values[::step]) for profile in profiles]))


def examine(table: Table) -> Findings:
    findings = Findings(table, read_columns(table), Speller(table.names), np.ones(table.n_rows, dtype=bool))
    names = [profile for profile in findings.profiles.values() if profile.kind == "category" and profile.is_unique]
    names = [profile for profile in names if max(map(len, profile.levels)) <= 80]
    findings.label = min(names, key=lambda profile: profile.is_code, default=None)
    _find_row_totals(findings)
    findings.wide_panels = [] if findings.row_totals else find_wide_panels(table.names, findings.profiles)
    for panel in findings.wide_panels:
        _pool(findings, list(panel.names))
    _assign_roles(findings)
    if not findings.targets and not findings.numbers():
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in list(findings.columns.left_out.items())[:8])
        raise DataError(f"{table.source} has no column of numbers or categories to impute{reasons}")
    if not findings.row_totals:
        _find_long_panel(findings)
        _find_indicators(findings)
    _find_identities(findings)
    if not findings.row_totals:
        questions = [profile for profile in (*findings.predictors, *findings.targets) if profile not in findings.layout]
        targets = [profile for profile in findings.targets if profile.name not in findings.pooled]
        findings.skips = find_skips(targets, questions, findings.speller)
    _limit_predictors(findings)
    for profile in findings.numbers():
        if profile.name not in findings.pooled and (transform := transform_of(profile)):
            findings.transforms[profile.name] = transform
    return findings


def _find_row_totals(findings: Findings) -> None:
    profiles, flags = list(findings.profiles.values()), find_flags(list(findings.profiles.values()))
    totals = total_rows(findings.label, profiles, findings.speller) if findings.label else None
    findings.row_totals = totals = totals or long_totals(profiles, flags, findings.speller)
    if totals is not None:
        findings.kept = totals.kept
        for name, rows in totals.hidden.items():
            values = np.where(rows, np.nan, findings.profiles[name].values)
            findings.profiles[name] = replace(findings.profiles[name], values=values)
    for flag in flags:
        if totals is not None and totals.hidden:
            for name in set(flag.names) - totals.hidden.keys():
                reason = f"it is 0 wherever {flag.condition}, which seems to stand for a suppressed value"
                findings.columns.left_out.setdefault(name, reason)
        elif all(np.mean(findings.profiles[name].values[~flag.rows] == 0) > 0.2 for name in flag.names):
            continue
        else:
            evidence = f"{named(flag.names)}: 0 in all {int(flag.rows.sum()):,} rows where {flag.condition}."
            text = f"missing {findings.speller.listed(flag.names)} where {flag.condition}"
            findings.remarks.append(Rule(text, f"{evidence} Those values may be suppressed.", False, doubtful=True))
        findings.columns.left_out[flag.column] = "it flags the values of other columns, and a blank is no hole"


def _pool(findings: Findings, names: list[str]) -> None:
    """Give columns that measure one thing one range and one scale."""
    values = np.column_stack([findings.profiles[name].values for name in names])
    with_zero, label = (values == 0).any(axis=1), findings.label
    pooled = Profile("", "number", values[findings.kept].ravel())
    if label is not None and not pooled.is_whole and 0 < with_zero.sum() <= 0.02 * len(values):
        positive = Profile("", "number", values[~with_zero].ravel())
        if transform_of(positive) == "log":
            pooled, rows = positive, [label.spelled(code) for code in label.codes[with_zero]]
            findings.kept = findings.kept & ~with_zero
            evidence = (
                f"Only {listing(rows)} has zeros, where every other value is at least {positive.distinct[0]:.3g}. "
                "A zero has no log, so such a row takes no part and stays as it is. "
                "If 0 stands for no value, write `missing 0` in place of the `keep` line."
            )
            findings.remarks.append(
                Rule(f"keep {quote_name(label.name)} not in ({joined(rows)})", evidence, True, True)
            )
    findings.pooled |= dict.fromkeys(names, pooled)
    if transform := transform_of(pooled):
        findings.transforms |= dict.fromkeys(names, transform)


def _assign_roles(findings: Findings) -> None:
    key = findings.row_totals.key if findings.row_totals else []
    groupings = [profile for profile in key if not profile.is_unique]
    for profile in sorted(findings.profiles.values(), key=lambda profile: profile.hole_count > 0):
        if profile.name in findings.columns.left_out or profile is findings.label or profile in key:
            continue
        reason = None if profile.name in findings.pooled else _why_unusable(profile, groupings)
        if reason:
            findings.columns.left_out[profile.name] = reason
        elif profile.holes[findings.kept].any():
            findings.targets.append(profile)
        elif profile.hole_count and profile.name not in findings.pooled:
            findings.columns.left_out[profile.name] = "its only holes are in rows that take no part"
        else:
            findings.predictors.append(profile)
            groupings += [profile] if profile.kind == "category" else []


def _why_unusable(profile: Profile, groupings: list[Profile]) -> str | None:
    rows, known, levels = len(profile.values), len(profile.known), len(profile.distinct)
    if levels == 1 and not profile.hole_count and rows > 1:
        return "it is the same in every row"
    if levels == 1 and (profile.kind != "number" or known < rows / 2) and rows >= 10:
        return "it has one value and blanks, as a tick box has, so nothing shows what else a blank could be"
    if known < FEWEST_OBSERVED and rows >= 4 * FEWEST_OBSERVED:
        return f"it has only {count(known, 'value')}, too few to learn from"
    if profile.kind != "category":
        return None
    for other in groupings if levels > 1 else ():
        if groups_alike(profile, other):
            return f"it groups the rows just as {quote_name(other.name)} does"
    if levels == known > 2 or levels == 1:
        return "no value occurs twice: an identifier or free text" if levels > 1 else "it has only one level"
    most = min(MOST_FILLED_LEVELS, 0.7 * known) if profile.hole_count else min(MOST_LEVELS, known / 2)
    return f"it has {levels:,} levels in {known:,} rows, too many to learn from" if levels > most else None


def _find_long_panel(findings: Findings) -> None:
    targets = [profile for profile in findings.targets if profile.kind == "number"]
    profiles = [profile for name, profile in findings.profiles.items() if name not in findings.pooled]
    findings.long_panel = panel = find_long_panel(profiles, targets)
    if panel is None:
        return
    periods = groups_of(panel.time, findings.table.n_rows)
    if len(panel.time) > 1 and panel.units:
        others = [profile for profile in findings.predictors if profile not in panel.time]
        clocks = [profile for profile in others if len(profile.distinct) > periods.max()]
        clocks = [profile for profile in clocks if is_function_of(profile, periods)]
        findings.leave_out(clocks, f"it follows from {named(profile.name for profile in panel.time)}")


def _find_indicators(findings: Findings) -> None:
    """In a panel that holds one kind of value: a long one with one column to fill, or a wide one."""
    if (panel := findings.long_panel) and panel.units and len(findings.targets) == 1:
        names, series = [findings.targets[0].name], panel.unit_of
    elif len(findings.wide_panels) == 1 and not (panel and panel.units):
        names, series = list(findings.wide_panels[0].names), np.arange(findings.table.n_rows)
    else:
        return
    values = np.column_stack([findings.profiles[name].values for name in names])
    findings.indicators = find_indicators(names, values, series, findings.predictors, findings.speller)


def _find_identities(findings: Findings) -> None:
    numbers = [profile for profile in findings.numbers() if profile not in findings.layout]
    for rule, total, parts in total_columns(numbers, findings.speller):
        findings.identities.append(Identity(rule, (total, *parts)))
        findings.parts = max(findings.parts, parts, key=len)
    if findings.row_totals and len(findings.row_totals.key) == 1:
        totals = {identity.names[0] for identity in findings.identities}
        if len(alike := findings.parts or [name for name in findings.row_totals.names if name not in totals]) > 2:
            findings.parts = [name for name in alike if name not in findings.columns.left_out]
    summed = [set(identity.names) for identity in findings.identities]
    in_series = {name for panel in findings.wide_panels for name in panel.names}
    for identity in find_identities([profile for profile in numbers if profile.name not in in_series]):
        if not any(names >= set(identity.names) for names in summed):
            findings.identities.append(identity)
    for profile in findings.targets:
        if len(profile.distinct) == 1 and profile.kind == "number" and profile.name not in findings.pooled:
            rule = Rule(f"{quote_name(profile.name)} = {literal(profile.distinct[0])}", "No other value was observed.")
            findings.identities.append(Identity(rule, (profile.name,), profile.name))


def _limit_predictors(findings: Findings) -> None:
    """Keep the complete columns that rules name, and those that are closest to the incomplete ones."""
    needed = {name for identity in findings.identities for name in identity.names} | findings.pooled.keys()
    needed |= {skip.question for skip in findings.skips}
    needed |= {profile.name for profile in findings.layout}
    free = [profile for profile in findings.predictors if profile.name not in needed]
    most = min(MOST_PREDICTORS, max(findings.table.n_rows // 3, 4))
    if len(free) <= most or not findings.targets:
        return
    targets = findings.scores(findings.targets[:200])
    closeness, step = [], max(findings.table.n_rows // 2_000, 1)
    for profile in free:
        if profile.kind == "category":  # the share of variance between its levels, less what chance gives
            codes = profile.codes[::step]
            sums = np.array([np.bincount(codes, target) for target in targets.T])
            squares = ((sums**2 / np.maximum(np.bincount(codes), 1)).sum(axis=1) - len(profile.levels)) / len(codes)
        else:
            squares = (findings.scores([profile])[:, 0] @ targets / len(targets)) ** 2
        closeness.append(squares.max() + squares.mean())
    distant = [free[at] for at in np.argsort(closeness, kind="stable")[:-most]]
    findings.leave_out(distant, f"it is complete, and {most} others say more about the columns with holes")
