"""Try the candidates, and write the best one that solves."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from emdsl.commands.check import check
from emdsl.errors import ConflictError, EmdslError, EstimationError
from emdsl.notices import Notice, count
from emdsl.settings import Clock
from emdsl.starter.candidates import COLUMN_MEANS, Candidate, Candidates
from emdsl.starter.findings import Findings, examine
from emdsl.starter.lines import Rule, named
from emdsl.starter.text import Draft
from emdsl.starter.trials import Score, Trial, part_of
from emdsl.tables import Table

MARGIN = 0.02  # by which a later candidate must beat an earlier one
FAR_WORSE = 1.5  # than the column mean: the plainest models are then tried too
MOST_TRIED_COLUMNS = 300
POOR_FIT = {"not_unique", "no_degrees_of_freedom"}


@dataclass(frozen=True)
class Starter:
    text: str
    warnings: list[Notice]  # the comments in it that the user must check
    title: str  # of its candidate


@dataclass
class Contest:
    barred: Mapping[str, str]  # the titles of candidates that failed on the whole table, with the reason
    scores: list[tuple[Draft, Score]] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # by title

    def best(self) -> tuple[Draft, Score]:
        best = self.scores[0]
        for entry in self.scores[1:]:
            if entry[1].error < (1 - MARGIN) * best[1].error:
                best = entry
        return best


def write_starter(table: Table, clock: Clock | None = None, failed: Mapping[str, Exception] | None = None) -> Starter:
    """`failed` has, by title, the errors of candidates that were chosen before and could not fit the whole table."""
    findings = examine(table)
    contest = Contest({title: f"on the whole table {_first_line(error)}" for title, error in (failed or {}).items()})
    choose = _widest if len(findings.targets) > MOST_TRIED_COLUMNS else _chosen
    draft = choose(findings, contest, clock or Clock())
    doubts = [rule for section in draft.sections() for rule in section if rule.doubtful]
    warnings = [
        Notice("column_means", rule.evidence) if rule in draft.verdict else Notice("guess", rule.evidence)
        for rule in doubts
    ]
    return Starter(draft.text(), warnings, draft.candidate.title)


def _widest(findings: Findings, contest: Contest, clock: Clock) -> Draft:
    """A very wide table gets the kind of model that does best on its first columns."""
    table, candidates = findings.table, Candidates(findings)
    names = [profile.name for profile in findings.targets[: MOST_TRIED_COLUMNS // 3]]
    narrow = _chosen(examine(part_of(table, names, np.arange(table.n_rows))), contest, clock)
    options = candidates.preferred()
    if narrow.candidate.title not in [option.title for option in options] and not findings.parts:
        options += candidates.fallbacks()
    same = [option for option in options if option.title == narrow.candidate.title]
    verdict = [Rule("", f"Only the first {len(names)} incomplete columns were tried."), *narrow.verdict] if same else []
    return Draft(findings, (same or options)[0], _conflicting(Draft(findings, (same or options)[0])), verdict)


def _chosen(findings: Findings, contest: Contest, clock: Clock) -> Draft:
    candidates = Candidates(findings)
    preferred = candidates.preferred()
    # Totals give most hidden cells away, and every further hole makes them much slower to meet.
    trial = Trial(findings, clock, hide=len(preferred) > 1 or not findings.row_totals)
    refused = _conflicting(Draft(findings, preferred[0]))
    if refused:
        candidates = Candidates(findings, with_identities=False)
        preferred = candidates.preferred()
    _enter(contest, trial, (Draft(findings, candidate, refused) for candidate in preferred))
    relations = [rule.text for rule in Draft(findings, preferred[0], refused).relations() if _can_be_dropped(rule)]
    if not contest.scores and relations:
        reason = f"It is switched off, since no model could be fitted with it: {next(iter(contest.failures.values()))}"
        without = refused | dict.fromkeys(relations, reason)
        plainer = Candidates(findings, with_identities=False).preferred()
        _enter(contest, trial, (Draft(findings, candidate, without) for candidate in plainer))
    for dropped in ([], relations) if relations else ([],):
        without = refused | dict.fromkeys(dropped, "It is switched off, since no model could be fitted with it.")
        for candidate in Candidates(findings, with_identities=not without).fallbacks() if not contest.scores else ():
            if not contest.scores and (dropped or candidate.title not in contest.failures):
                _enter(contest, trial, [Draft(findings, candidate, without)])
    if contest.scores and (best := contest.best())[1].error > FAR_WORSE * best[1].baseline:
        _enter(contest, trial, (replace(best[0], candidate=plain) for plain in [*candidates.fallbacks()][-2:]))
    if not contest.scores:
        raise EstimationError(f"no model could be fitted to {findings.table.source}: {contest.failures[COLUMN_MEANS]}")
    draft, score = contest.best()
    return replace(draft, verdict=_verdict(contest, trial, draft.candidate, score) if findings.targets else [])


def _can_be_dropped(rule: Rule) -> bool:
    return rule.active and bool(rule.text) and not rule.text.startswith(("key ", "keep ", "missing "))


def _conflicting(draft: Draft) -> dict[str, str]:
    """The relations that some row of the whole table cannot meet, each with the reason."""
    refused: dict[str, str] = {}
    findings = draft.findings
    if findings.row_totals and findings.table.n_rows > 20_000:  # each sum was tested as it was found
        return refused
    while findings.identities or findings.row_totals:
        current = replace(draft, refused=refused)
        text = current.text()
        try:
            check(text, findings.table)
        except ConflictError as error:
            starts = {text.split("\n")[line - 1] for line in error.lines}
            faulty = [
                rule for rule in current.relations() if _can_be_dropped(rule) and rule.text.split("\n")[0] in starts
            ]
            if faulty:
                reason = "It is switched off, since some rows cannot meet it; switch it on with --on-conflict."
                refused[faulty[-1].text] = reason
                continue
        except EmdslError:  # the trial meets the same error, and falls back
            pass
        break
    return refused


def _enter(contest: Contest, trial: Trial, drafts: Iterable[Draft]) -> None:
    for draft in drafts:
        title = draft.candidate.title
        if title in contest.barred:
            contest.failures[title] = contest.barred[title]
            continue
        try:
            score = trial.score(draft.text())
        except (EmdslError, ArithmeticError, LookupError, ValueError) as error:  # the model's comments report it
            trial.clock.remaining()  # the user's own time limit is no fault of the candidate
            contest.failures[title] = _first_line(error)
        else:
            if score.warnings & POOR_FIT and title != COLUMN_MEANS:
                contest.failures[title] = "the table is too small for it"
            else:
                contest.scores.append((draft, score))
                contest.failures.pop(title, None)


def _first_line(error: Exception) -> str:
    """Without its line number, which is that of a model that is never shown."""
    return re.sub(
        r"^(<model>[:\d]* )?(error: )?(lines? [\d, and]+: )?", "", (str(error) or repr(error)).splitlines()[0]
    ).rstrip(".")


def _verdict(contest: Contest, trial: Trial, chosen: Candidate, score: Score) -> list[Rule]:
    rules = []
    if np.isnan(score.error):
        reason = "the totals give most of them away" if trial.findings.row_totals else "the table is too small"
        rules.append(Rule("", f"This is {chosen.title}. It was not tested on hidden cells, since {reason}."))
    else:
        rows = len(trial.rows)
        where = f" in a sample of {rows:,} rows" if rows < trial.findings.table.n_rows else ""
        evidence = f"Errors on {count(trial.hidden_count, 'known cell')} that were hidden{where}; lower is better."
        entries = [
            f"{other.error:<7.3g}  {draft.candidate.title}" + " (chosen)" * (draft.candidate is chosen)
            for draft, other in contest.scores
        ]
        entries.append(f"{score.baseline:<7.3g}  the column's mean, or its commonest level")
        rules.append(Rule("\n".join(entries), evidence, active=False))
    rules += [Rule("", f"Not possible: {title}, since {reason}.") for title, reason in contest.failures.items()]
    if chosen.means:
        evidence = f"Nothing in the model explains {named(chosen.means)}, so a hole gets its column's mean."
        rules.append(Rule("", evidence, doubtful=True))
    elif score.error >= score.baseline and trial.hidden_count >= 30:
        evidence = "On hidden cells, no model did better than the column's mean: the other columns say little."
        rules.append(Rule("", evidence, doubtful=True))
    return rules
