"""A candidate and a table's findings as the text of a model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from emdsl.notices import count, listing
from emdsl.starter.candidates import Candidate
from emdsl.starter.columns import Profile
from emdsl.starter.findings import Findings
from emdsl.starter.lines import Rule, comment, named, quoted
from emdsl.starter.ranges import has_set_values, range_rules
from emdsl.syntax import quote_name


@dataclass
class Draft:
    findings: Findings
    candidate: Candidate
    refused: dict[str, str] = field(default_factory=dict)  # statements that had to be switched off, with the reason
    verdict: Sequence[Rule] = ()  # how the candidate was chosen

    def used(self) -> list[Profile]:
        """The columns that the model declares."""
        findings = self.findings
        names = {profile.name for profile in findings.targets} | self.candidate.used | self.candidate.factors
        names |= {name for identity in findings.identities for name in identity.names}
        names |= {skip.question for skip in findings.skips}
        names |= {findings.indicators.column} if findings.indicators else set()
        if findings.row_totals:
            names |= {*findings.row_totals.names, *(profile.name for profile in findings.row_totals.over)}
        return [profile for name, profile in findings.profiles.items() if name in names]

    def relations(self) -> list[Rule]:
        """The rules that tie cells together, and so may conflict."""
        findings = self.findings
        rules = [identity.rule for identity in findings.identities] + [skip.rule for skip in findings.skips]
        if totals := findings.row_totals:
            rules += [Rule(f"key {findings.speller.listed(profile.name for profile in totals.key)}"), *totals.rules]
        return [rule.switched_off(self.refused[rule.text]) if rule.text in self.refused else rule for rule in rules]

    def sections(self) -> list[list[Rule]]:
        findings, used, indicators = self.findings, self.used(), self.findings.indicators
        ordered = {
            profile.name
            for profile in findings.targets
            if profile.name not in self.candidate.plain | findings.pooled.keys() and self._is_ordered(profile)
        }
        reading = [*findings.columns.marks.rules, *findings.remarks]
        reading += [
            findings.columns.hiding[profile.name] for profile in used if profile.name in findings.columns.hiding
        ]
        numbers = [profile for profile in findings.targets if profile.kind == "number" and profile.name not in ordered]
        return [
            self._declarations(used, ordered),
            reading,
            [*self.verdict, Rule(f"method {self.candidate.method}")],
            [*self._scales(), *self.candidate.equations],
            [*range_rules(numbers, findings.pooled, findings.speller), *(indicators.bounds if indicators else [])],
            self.relations(),
        ]

    def text(self) -> str:
        table, holes = self.findings.table, self.findings.targets
        lines = comment(f"A model for {table.source}, which has {count(table.n_rows, 'row')}.")
        if holes:
            lines += comment(
                f"To fill: {listing((f'{quote_name(one.name)} ({one.hole_count:,})' for one in holes), most=8)}."
            )
        lines += [line for note in table.notes for line in comment(note)]
        for section in filter(None, self.sections()):
            lines += ["", *(line for rule in section for line in rule.lines())]
        if reasons := self.left_out():
            lines += ["", "# Left out, and passed through unchanged:"]
            for reason, names in reasons.items():
                reason = reason if len(names) == 1 else re.sub(r"^it ", "each ", reason)
                shown = listing((name or "(no name)" for name in names), most=12)
                lines += comment(f"{shown}: {reason}", indent="  ")
        return "\n".join(lines) + "\n"

    def left_out(self) -> dict[str, list[str]]:
        """The columns that the model does not name, by reason."""
        findings, reasons = self.findings, dict[str, list[str]]()
        key = findings.row_totals.key if findings.row_totals else []
        used = {profile.name for profile in (*self.used(), *key, *filter(None, [findings.label]))}
        for name in dict.fromkeys(findings.table.names):
            if name not in used:
                reason = findings.columns.left_out.get(name, "it is complete, and the equations above do without it")
                reasons.setdefault(reason, []).append(name)
        return reasons

    def _is_ordered(self, profile: Profile) -> bool:
        if any(profile.name in identity.names for identity in self.findings.identities):
            return False
        is_plain = profile.name not in self.findings.transforms and profile.name not in self.findings.columns.hiding
        return bool(profile.order) or (is_plain and has_set_values(profile))

    def _declarations(self, used: Sequence[Profile], ordered: set[str]) -> list[Rule]:
        findings, declared = self.findings, dict[str, list[str]]({"var": [], "factor": []})
        rules = []
        for profile in used:
            if profile.name in ordered and profile.order:
                text = f"ordered {quote_name(profile.name)} = {', '.join(map(quoted, profile.order))}"
                rules.append(Rule(text, "The levels' words give their order."))
                continue
            if profile.kind == "category" or profile.name in self.candidate.factors:
                word = "factor"
            elif profile.kind == "date":
                word = "date"
            else:
                word = "ordered" if profile.name in ordered else "var" if profile.censored is None else "censored"
            declared.setdefault(word, []).append(profile.name)
        if findings.label is not None:
            declared["label"] = [findings.label.name]
        codes = [profile.name for profile in used if profile.is_code]
        evidence = {
            "factor": f"The numbers in {named(codes)} are taken for codes, not amounts." if codes else "",
            "ordered": "A few values recur, and none between them occurs.",
            "censored": "Some cells give only a limit or a range, and are filled within it.",
        }
        return [
            *(
                Rule(f"{word} {findings.speller.listed(names)}", evidence.get(word, ""))
                for word, names in declared.items()
                if names
            ),
            *rules,
        ]

    def _scales(self) -> list[Rule]:
        is_logged = any("log(" in rule.text or "log1p(" in rule.text for rule in self.candidate.equations)
        return [Rule("", "Columns that are skewed to the right are modelled on a log scale.")] if is_logged else []
