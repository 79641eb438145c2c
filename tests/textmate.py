"""As much of a TextMate engine as editors/emm uses: match, begin and end, captures and include."""

import functools
import json
import re

from support import ROOT

FOLDER = ROOT / "editors" / "emm"
compiled = functools.cache(re.compile)
GRAMMAR = json.loads((FOLDER / "emm.tmLanguage.json").read_text(encoding="utf-8"))


def _rules(holder):
    for rule in holder["patterns"]:
        rule = GRAMMAR["repository"][rule["include"][1:]] if "include" in rule else rule
        yield from [rule] if "match" in rule or "begin" in rule else _rules(rule)


def scopes(text):
    """The innermost scope of each character, or ""."""
    stack, found = [GRAMMAR], []
    for line in text.split("\n"):
        in_line, at = [""] * (len(line) + 1), 0
        while True:
            # The leftmost match wins; then the end of the open rule; then the first in the list.
            candidates = [(stack[-1]["end"], None)] if len(stack) > 1 else []
            candidates += [(rule.get("match") or rule["begin"], rule) for rule in _rules(stack[-1])]
            matches = [(match, rule) for pattern, rule in candidates if (match := compiled(pattern).search(line, at))]
            if not matches:
                break
            match, rule = min(matches, key=lambda pair: pair[0].start())
            at = match.end()
            if rule is None:
                stack.pop()
                continue
            assert match[0], "a rule that takes nothing would loop"
            for group, scope in {"0": rule, **rule.get("captures", rule.get("beginCaptures", {}))}.items():
                start, end = match.span(int(group))
                in_line[start:end] = [scope.get("name", "")] * (end - start)
            stack += [rule] if "begin" in rule else []
        found += in_line
    return found[:-1]
