"""The equations that might suit a table, the likeliest first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from emdsl.starter.columns import Profile
from emdsl.starter.findings import FEWEST_OBSERVED, Findings
from emdsl.starter.keys import groups_of, is_function_of
from emdsl.starter.lines import Rule, joined, named
from emdsl.starter.panels import LongPanel
from emdsl.starter.totals import RowTotals, amounts
from emdsl.syntax import quote_name

MOST_IN_MIXTURE, MOST_IN_NORMAL, MOST_IN_SERIES = 250, 20, 8  # columns in one equation
FEWEST_MIXTURE_ROWS, FEWEST_UNITS = 30, 4
MOST_EXPANDED = 900_000  # terms, of the million that a model may have
MOST_SERIES_CELLS = 500_000
MOST_PERIOD_EFFECTS = 300  # over the columns of one equation: they are solved as one dense block
MOST_SHARED_ENTRIES = 20_000_000  # the panel's cells times those effects, to which the time of a fit is proportional
MOST_TERMS, MOST_FIXED_LEVELS = 25, 20
COLUMN_MEANS = "each column's mean"
_JOINT = "Each name on the left is explained by the others and by those on the right."


@dataclass
class Candidate:
    title: str
    method: str = "em"
    equations: list[Rule] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the complete columns that the equations name
    factors: set[str] = field(default_factory=set)  # numbers and dates that they use as categories
    plain: set[str] = field(default_factory=set)  # columns that they can take only as plain numbers
    means: list[str] = field(default_factory=list)  # columns that nothing explains
    takes_logs: bool = True  # a mixture finds the skew itself, but for that within censored cells' ranges


class Candidates:
    def __init__(self, findings: Findings, with_identities: bool = True) -> None:
        self.findings, self.speller = findings, findings.speller
        computed = {one.computed for one in findings.identities if with_identities and one.rule.active}
        self.targets = [profile for profile in findings.targets if profile.name not in computed]
        self.predictors = [profile for profile in findings.predictors if profile.name not in computed]

    def preferred(self) -> list[Candidate]:
        findings, candidates = self.findings, []
        if not findings.targets:
            return [self._example()]
        totals = findings.row_totals
        if totals and len(totals.key) > 1:
            return [self._long_table(totals)]
        if len(findings.parts) > 3 or (totals and findings.parts):
            candidates.append(self._two_way())
        if panel := findings.long_panel:
            is_slow = findings.table.n_rows * len(self.targets) > MOST_SERIES_CELLS and self._suits_mixture()
            candidates.append(self._mixture_by_unit(panel) if is_slow else self._long_series(panel))
        if findings.wide_panels and not (panel and panel.units):
            candidates.append(self._wide_series())
        is_laid_out = bool(candidates) and not (panel and not panel.units)
        if is_laid_out and len(self.targets) > MOST_IN_NORMAL:
            return candidates
        if self._suits_mixture():
            candidates.append(self._mixture())
        # With many rows the mixture holds one normal model among its own, and the second trial would be slow.
        is_small = (
            sum(_width(profile) for profile in self.targets if not _is_thin(profile)) <= MOST_IN_NORMAL
            and findings.table.n_rows <= 1_000
        )
        if not candidates or (is_small and not is_laid_out):
            candidates.append(self._normal())
        return candidates

    def fallbacks(self) -> Iterator[Candidate]:
        """Plainer and plainer."""
        if self._suits_mixture():
            yield self._mixture()
        yield self._normal()
        for title, most in (("a regression for each column", 6), ("a short regression for each column", 1)):
            if self.predictors:
                yield self._separate(Candidate(title), self.targets, most)
        yield self._separate(Candidate(COLUMN_MEANS), self.targets, 0)

    def _suits_mixture(self) -> bool:
        observed = min((len(profile.known) for profile in self.targets), default=0)
        return self.findings.table.n_rows >= FEWEST_MIXTURE_ROWS and observed >= FEWEST_OBSERVED

    def _equation(
        self, candidate: Candidate, responses: Sequence[Profile], terms: Sequence[Profile], effects: Sequence[str] = ()
    ) -> str:
        transforms = self.findings.transforms if candidate.title != COLUMN_MEANS else {}
        if not candidate.takes_logs:
            censored = {profile.name for profile in responses if profile.censored is not None}
            transforms = {name: transforms[name] for name in censored & transforms.keys()}
        candidate.used |= {profile.name for profile in terms}
        if len(responses) == 1 and not terms and not effects and responses[0].name not in candidate.plain:
            candidate.means.append(responses[0].name)
        left = self.speller.listed((profile.name for profile in responses), transforms)
        right = joined([*self.speller.items((profile.name for profile in terms), transforms), *effects] or ["1"], " +")
        return f"{left} ~\n    {right}" if len(left.rpartition("\n")[2]) + len(right) > 100 else f"{left} ~ {right}"

    def _terms(
        self, responses: Sequence[Profile], most: int, choices: Sequence[Profile] | None = None
    ) -> list[Profile]:
        """Complete columns for a linear equation, with no more coefficients than its rows can bear."""
        choices = self.predictors if choices is None else choices
        choices = [profile for profile in choices if _width(profile) < MOST_FIXED_LEVELS]
        if not choices or not responses:
            return []
        rows = min(len(profile.known) for profile in responses)
        room = min(max(rows // 3, min(rows - 3, 6)) - len(responses) + 1, 3 * most)
        closeness = np.abs(self.findings.scores(choices).T @ self.findings.scores(responses)).max(axis=1)
        terms: list[Profile] = []
        for profile in (choices[at] for at in np.argsort(-closeness, kind="stable")):
            if len(terms) < most and _width(profile) <= room:
                terms.append(profile)
                room -= _width(profile)
        return terms

    def _groups(self, profiles: Sequence[Profile], most: int) -> list[Sequence[Profile]]:
        """Neighbours in the table, in groups of about equal size."""
        pieces = np.array_split(np.arange(len(profiles)), -(-len(profiles) // most)) if profiles else []
        return [profiles[piece[0] : piece[-1] + 1] for piece in pieces]

    def _mixture(self) -> Candidate:
        """Factors with few rows for each level would only add noise, so they are filled apart from the others."""
        candidate = Candidate("a flexible joint model", "mixture", takes_logs=False)
        thin, thin_terms = (
            [profile for profile in side if _is_thin(profile)] for side in (self.targets, self.predictors)
        )
        terms = [profile for profile in self.predictors if profile not in thin_terms]
        others = [profile for profile in self.targets if profile not in thin]
        if len(others) + len(terms) < 2 or len(thin) + len(thin_terms) == 1 == len(thin):
            others, terms, thin = self.targets, self.predictors, []
        most = int(np.clip(MOST_EXPANDED // max(len(others), 1) - len(terms), 2, MOST_IN_MIXTURE))
        for at, group in enumerate(self._groups(others, most)):
            candidate.equations.append(Rule(self._equation(candidate, group, terms), _JOINT * (len(group) > 1 > at)))
        if thin:
            text = self._equation(candidate, thin, thin_terms if others else self.predictors)
            candidate.equations.append(Rule(text, "These have few rows for each level."))
        return candidate

    def _normal(self) -> Candidate:
        candidate = Candidate("one joint normal model")
        others = [profile for profile in self.targets if not _is_thin(profile)]
        for at, group in enumerate(self._groups(others, MOST_IN_NORMAL)):
            text = self._equation(candidate, group, self._terms(group, MOST_TERMS))
            candidate.equations.append(Rule(text, _JOINT * (len(group) > 1 > at)))
        return self._separate(candidate, [profile for profile in self.targets if _is_thin(profile)], 0)

    def _separate(self, candidate: Candidate, targets: Sequence[Profile], most: int) -> Candidate:
        for target in targets:
            terms = self._terms([target], most, [one for one in self.predictors if one.name not in candidate.factors])
            candidate.equations.append(Rule(self._equation(candidate, [target], terms)))
        return candidate

    def _with_the_rest(self, candidate: Candidate, explained: set[str]) -> Candidate:
        """Add equations for the targets that a layout leaves over."""
        rest = [profile for profile in self.targets if profile.name not in explained]
        choices = [profile for profile in self.predictors if profile.name not in explained | candidate.factors]
        for group in self._groups(rest, MOST_IN_NORMAL // 2):
            candidate.equations.append(Rule(self._equation(candidate, group, self._terms(group, 8, choices))))
        return candidate

    def _example(self) -> Candidate:
        candidate, response = Candidate("an example"), self.findings.numbers()[-1]
        terms = self._terms([response], 8, [profile for profile in self.predictors if profile is not response])
        evidence = "No cell that can be filled is missing, so this is only an example of an equation."
        candidate.equations.append(Rule(self._equation(candidate, [response], terms), evidence))
        candidate.used.add(response.name)
        return candidate

    def _two_way(self) -> Candidate:
        parts = self.findings.parts
        candidate = Candidate("an effect for each row and each column", used=set(parts), plain=set(parts))
        text = f"twoway {self.speller.listed(parts, dict.fromkeys(parts, 'log1p'))}"
        candidate.equations.append(Rule(text, "Each cell is about its row's size times its column's share."))
        totals = {one.names[0] for one in self.findings.identities if one.rule.active and one.names[1:] == tuple(parts)}
        return self._with_the_rest(candidate, {*parts, *totals})

    def _wide_series(self) -> Candidate:
        candidate = Candidate("a series in each row")
        for panel in self.findings.wide_panels:
            evidence = (
                f"The columns' names count up, and neighbours have a rank correlation of {panel.correlation:.2f}."
            )
            text = f"{quote_name(panel.names[0])} .. {quote_name(panel.names[-1])}"
            if indicators := self.findings.indicators:
                lines = (
                    f"series {_under(transform, text)} where {rows}"
                    for rows, transform in indicators.transforms.items()
                )
                candidate.equations.append(Rule("\n".join(lines), f"{evidence} {indicators.evidence}"))
            else:
                text = _under(self.findings.transforms.get(panel.names[0]), text)
                candidate.equations.append(Rule(f"series {text}", evidence))
            candidate.used |= set(panel.names)
            candidate.plain |= set(panel.names)
        return self._with_the_rest(candidate, set(candidate.plain))

    def _long_series(self, panel: LongPanel) -> Candidate:
        times, units = ([quote_name(profile.name) for profile in side] for side in (panel.time, panel.units))
        candidate = Candidate("a series for each unit" if units else "one series")
        groupings = [panel.units, *self._period_effects(panel)] if units else []
        candidate.factors = {profile.name for grouping in groupings for profile in grouping}
        effects = [f"(1 | {':'.join(quote_name(profile.name) for profile in grouping)})" for grouping in groupings]
        layout = [profile.name for profile in (*panel.units, *panel.time)]
        evidence = (
            f"Each row has its own {named(layout)}, and neighbours in time have a rank correlation of "
            f"{panel.correlation:.2f}."
        )
        candidate.equations.append(
            Rule(f"series {', '.join(times)}" + f" by {', '.join(units)}" * bool(units), evidence)
        )
        candidate.used |= {*layout}
        numbers = [profile for profile in self.targets if profile.kind == "number"]
        candidate.plain = {profile.name for profile in numbers}
        choices = [profile for profile in self.predictors if profile.name not in layout]
        if indicators := self.findings.indicators:
            response, right = quote_name(numbers[0].name), joined(effects, " +")
            lines = (
                f"{_under(transform, response)} ~ {right} where {rows}"
                for rows, transform in indicators.transforms.items()
            )
            candidate.equations.append(Rule("\n".join(lines), indicators.evidence))
        for group in () if indicators else self._panel_groups(numbers):
            terms = self._terms(group, 6, choices)
            candidate.equations.append(Rule(self._equation(candidate, group, terms, effects)))
        steady = [profile for profile in numbers if units and len(profile.distinct) > 1]
        if steady := [profile for profile in steady if _is_steady(profile, panel)]:
            text = f"constant {self.speller.listed(profile.name for profile in steady)} by {', '.join(units)}"
            candidate.equations.append(Rule(text, "No unit has two different values."))
        return self._with_the_rest(candidate, {*candidate.plain, *layout})

    def _panel_groups(self, targets: Sequence[Profile]) -> list[Sequence[Profile]]:
        """Columns that count up, as age groups do, stay together."""
        runs = [[profile for profile in targets if profile.name in run.names] for run in self.findings.wide_panels]
        runs.append([profile for profile in targets if profile.name not in self.findings.pooled])
        return [group for run in runs for group in self._groups(run, MOST_IN_SERIES)]

    def _mixture_by_unit(self, panel: LongPanel) -> Candidate:
        candidate = Candidate("a flexible model given unit and time", "mixture")
        candidate.factors = {profile.name for profile in panel.units}
        terms = [*dict.fromkeys([*panel.units, *panel.time, *self.predictors])]
        evidence = (
            f"This is a panel of {named(profile.name for profile in (*panel.units, *panel.time))}. With so many cells, "
            "`series` under `method em` would take minutes; it may fill gaps within a series better."
        )
        for at, group in enumerate(self._panel_groups(self.targets)):
            candidate.equations.append(Rule(self._equation(candidate, group, terms), evidence * (not at)))
        return candidate

    def _period_effects(self, panel: LongPanel) -> list[tuple[Profile, ...]]:
        """Effects that all units share: one for each period or, where those are many, for each year and season."""
        width = min(len(self.targets), MOST_IN_SERIES)
        most = MOST_PERIOD_EFFECTS // width
        most = min(most, MOST_SHARED_ENTRIES // max(len(panel.unit_of) * len(self.targets) * width, 1))
        if panel.unit_of.max() + 1 < FEWEST_UNITS:
            return [panel.time[1:]] if len(panel.time) > 1 else []
        if groups_of(panel.time, len(panel.unit_of)).max() < most:
            return [panel.time]
        return [(time,) for time in panel.time if len(time.distinct) < most]

    def _long_table(self, totals: RowTotals) -> Candidate:
        """Each cell from its size, where a complete column gives one, and from an effect of each code in its key."""
        candidate = Candidate("an effect for each code, under the totals")
        candidate.factors = {profile.name for profile in totals.key}
        rest = [profile for profile in totals.key if profile not in totals.over]
        if rest and np.isnan(self.findings.profiles[totals.names[0]].values).sum() > 5_000:
            names = self.speller.listed(profile.name for profile in rest)
            candidate.equations.append(Rule(f"split by {names}", "No total crosses these, and small fits are quicker."))
        grouping = totals.over if candidate.equations else totals.key
        effects = [f"(1 | {quote_name(profile.name)})" for profile in grouping]
        sizes = [profile for profile in amounts(self.predictors) if len(profile.distinct) > 10]
        for name in totals.names:
            terms, weighting, values = [], "", self.findings.profiles[name].values
            rows = totals.finest & ~np.isnan(values)
            with np.errstate(all="ignore"):
                fits = [np.corrcoef(np.log1p(size.values[rows]), np.log1p(values[rows]))[0, 1] for size in sizes]
            if sizes and np.nan_to_num(fits).max() > 0.3:
                size = sizes[int(np.argmax(np.nan_to_num(fits)))]
                candidate.used.add(size.name)
                terms = [f"log1p({quote_name(size.name)})"]
                if len(self.targets) == 1 and (size.values[np.isnan(values) & totals.kept] > 0).all():
                    weighting = f"\n    where {quote_name(size.name)} > 0\nweights {quote_name(size.name)}"
            text = f"log1p({quote_name(name)}) ~ {joined(terms + effects, ' +')}{weighting}"
            candidate.equations.append(Rule(text, "A larger cell strays less from the pattern." * bool(weighting)))
        candidate.plain = set(totals.names)
        return self._with_the_rest(candidate, set(totals.names))


def _under(transform: str | None, text: str) -> str:
    return f"{transform}({text})" if transform else text


def _is_thin(profile: Profile) -> bool:
    return profile.kind == "category" and len(profile.distinct) > max(12, len(profile.known) / 4)


def _width(profile: Profile) -> int:
    """How many coefficients the column takes."""
    return len(profile.distinct) - 1 if profile.kind == "category" else 1


def _is_steady(profile: Profile, panel: LongPanel) -> bool:
    units = panel.unit_of[~profile.holes]
    return len(units) >= 2 * len(np.unique(units)) and is_function_of(profile, panel.unit_of)
