"""What became of a source's files, by pattern, and what would."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from cloudindex.base.text import counted, printable
from cloudindex.readers.files import SideFileError
from cloudindex.readers.folders.patterns import patterns_of
from cloudindex.readers.folders.survey import Sample, Survey

OUTCOMES = TAKEN, PASSED_OVER, SKIPPED = "taken", "passed over", "skipped"
SHOWN = 10  # Groups of each outcome, in text.


def grouped(names: Iterable[str], passed_over: dict[str, str], skipped: dict[str, str]) -> list[dict[str, Any]]:
    """A row for each pattern and outcome, the largest first. Files in neither mapping were taken."""
    everything = list(dict.fromkeys([*names, *passed_over, *skipped]))
    groups = defaultdict(list)
    for name, pattern in patterns_of(everything).items():
        outcome = PASSED_OVER if name in passed_over else SKIPPED if name in skipped else TAKEN
        groups[outcome, pattern, passed_over.get(name)].append(name)
    rows = [
        {
            "outcome": outcome,
            "pattern": pattern if len(own) > 1 else own[0],
            "files": len(own),
            "reason": passed_over.get(own[0]) or skipped.get(own[0], ""),
        }
        for (outcome, pattern, _), own in groups.items()
    ]
    return sorted(rows, key=lambda row: (OUTCOMES.index(row["outcome"]), -row["files"], row["pattern"]))


def groups_text(groups: list[dict[str, Any]]) -> str:
    """The rows for people."""
    lines = []
    for outcome in OUTCOMES:
        own = [group for group in groups if group["outcome"] == outcome]
        for group in own[:SHOWN]:
            reason = f": {'for one, ' * (outcome == SKIPPED and group['files'] > 1)}{group['reason']}" * bool(
                group["reason"]
            )
            lines.append(printable(f"  {outcome:<12}{group['files']:>9,}  {group['pattern']}{reason}"))
        if rest := sum(group["files"] for group in own[SHOWN:]):
            lines.append(f"  {outcome:<12}{rest:>9,}  of other patterns")
    if sum(group["outcome"] == TAKEN for group in groups) > 1:
        lines.append("To leave out a pattern, give it to --exclude.")
    return "\n".join(lines)


def forecast(found: Survey) -> dict[str, Any]:
    """What a build would do. A file that was not read is expected to go as those of its pattern that were."""
    listing = found.listing
    by_pattern = defaultdict[str, list[Sample]](list)
    patterns = patterns_of([file.name for file in listing.files])
    for file in listing.files:
        if file.name in found.samples or not by_pattern[patterns[file.name]]:
            by_pattern[patterns[file.name]].append(found.sample(file))
    passed_over = dict(listing.passed_over)
    skipped = dict(listing.unreadable)
    notes = dict[str, str]()
    for file in listing.files:
        alike = by_pattern[patterns[file.name]]
        sample = found.samples.get(file.name) or max(alike, key=lambda one: one.dimension == found.dimension)
        if isinstance(sample.error, SideFileError) and listing.walked:
            passed_over[file.name] = sample.error.cause
        elif sample.dimension != found.dimension:
            skipped[file.name] = str(sample.error or f"{file.name} is not {found.dimension}-D")
        elif file.name in found.samples:
            notes = dict.fromkeys(sample.notes, file.name) | notes
    groups = grouped((file.name for file in listing.files), passed_over, skipped)
    doubts = [*found.doubts, *(f"In {name} and any like it, {note}." for note, name in notes.items())]
    return {"dimension": found.dimension, "sampled": len(found.samples), "groups": groups, "doubts": doubts}


def forecast_text(facts: dict[str, Any]) -> str:
    """A forecast for people."""
    taken = sum(group["files"] for group in facts["groups"] if group["outcome"] == TAKEN)
    opening = (
        f"Would take {counted(taken, 'file')} of dimension {facts['dimension']}, judging by {facts['sampled']:,} "
        "that were read. Nothing was written."
    )
    return "\n".join(filter(None, [opening, groups_text(facts["groups"]), *map(printable, facts["doubts"])]))
