"""What became of a source's files, by pattern, and what would."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from cloudindex.base.text import counted, printable
from cloudindex.readers.folders.patterns import patterns_of
from cloudindex.readers.folders.survey import UNWANTED, Survey
from cloudindex.readers.folders.tally import Tally

OUTCOMES = TAKEN, PASSED_OVER, SKIPPED = "taken", "passed over", "skipped"
SHOWN = 10  # Groups of each outcome, in text.
KEPT_GROUPS, KEPT_NAMES = 100, 20  # Of what an index remembers as left out. All of it would slow down opening.


def _groups(names: Iterable[str], tally: Tally) -> dict[tuple[str, str, str], list[str]]:
    """The files by outcome, pattern and reason. Those that the tally does not name were taken."""
    groups = defaultdict(list)
    for name, pattern in patterns_of(list(dict.fromkeys([*names, *tally.passed_over, *tally.skipped]))).items():
        outcome = PASSED_OVER if name in tally.passed_over else SKIPPED if name in tally.skipped else TAKEN
        groups[outcome, pattern, tally.passed_over.get(name, "")].append(name)
    return groups


def left_out(tally: Tally) -> list[dict[str, Any]]:
    """A row for each kind of file that was passed over in whole or in part, unless the user asked for that."""
    files = {name: reason for name, reason in tally.passed_over.items() if not reason.startswith(UNWANTED)}
    rows = list[dict[str, Any]]()
    for what, reasons in ("files", files), ("arrays", tally.arrays):
        groups = defaultdict(list)
        for name, reason in reasons.items():
            groups[reason].append(name)
        for reason, names in groups.items():
            rows.append({"what": what, "files": len(names), "reason": reason, "names": sorted(names)[:KEPT_NAMES]})
    return sorted(rows, key=lambda row: -row["files"])[:KEPT_GROUPS]


def updated(rows: list[dict[str, Any]], tally: Tally, revisited: set[str]) -> list[dict[str, Any]]:
    """An index's rows, once some of its files have been looked at again."""
    new = left_out(tally)
    seen = revisited | {name for row in new for name in row["names"]}
    return ([row for row in rows if not seen.issuperset(row["names"])] + new)[-KEPT_GROUPS:]


def left_out_text(row: dict[str, Any]) -> str:
    """One of those rows for people."""
    names = ", ".join(row["names"]) + ", ..." * (row["files"] > len(row["names"]))
    return f"{'arrays of ' * (row['what'] == 'arrays')}{counted(row['files'], 'file')}: {row['reason']}: {names}"


def grouped(names: Iterable[str], tally: Tally) -> list[dict[str, Any]]:
    """A row for each pattern and outcome, the largest first."""
    rows: list[dict[str, Any]] = [
        {
            "outcome": outcome,
            "pattern": pattern if len(own) > 1 else own[0],
            "files": len(own),
            "reason": reason or tally.skipped.get(own[0], ""),
        }
        for (outcome, pattern, reason), own in _groups(names, tally).items()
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
    names = [file.name for file in listing.files]
    patterns = patterns_of(names)
    tally = Tally(dict(listing.passed_over), skipped=dict(listing.unreadable))
    models = dict[str, str]()
    read = set(found.samples)
    for file in listing.files:
        if file.name in read or patterns[file.name] not in models:
            read.add(file.name)
            is_taken = found.is_trusted(file) or found.first_cloud(file, tally, found.dimension)
            if is_taken or patterns[file.name] not in models:
                models[patterns[file.name]] = file.name
    for outcome in tally.passed_over, tally.skipped, tally.side_data, tally.doubts:
        unread = (name for name in names if name not in read and models[patterns[name]] in outcome)
        outcome.update({name: outcome[models[patterns[name]]] for name in unread})
    notes = (f"In {name} and any like it, {note}." for note, name in tally.notes.items())
    doubts = [*found.doubts, *tally.side_data_warnings(names), *notes]
    return {
        "dimension": found.dimension,
        "sampled": len(read),
        "groups": grouped(names, tally),
        "doubts": doubts,
    }


def forecast_text(facts: dict[str, Any]) -> str:
    """A forecast for people."""
    taken = sum(group["files"] for group in facts["groups"] if group["outcome"] == TAKEN)
    opening = (
        f"Would take {counted(taken, 'file')} of dimension {facts['dimension']}, judging by {facts['sampled']:,} "
        "that were read. Nothing was written."
    )
    return "\n".join(filter(None, [opening, groups_text(facts["groups"]), *map(printable, facts["doubts"])]))
