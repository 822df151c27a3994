"""Runs side by side: the table of `zegot compare` and of `zegot ablate`."""

import itertools
import re
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from zegot_jax.figures.analysis import draw_runs
from zegot_jax.inference.scoring.metrics import HEADLINES, PhotoCounts
from zegot_jax.inference.scoring.protocol import describe_unfinished
from zegot_jax.reports.results import NOT_MEASURED, describe_intervals
from zegot_jax.reports.scored_runs import Columns, Rows, Run
from zegot_jax.reports.tables import Cell, Estimate, Table, listed
from zegot_jax.runs.configs.recipes import in_words
from zegot_jax.runs.records.history import is_unchanged
from zegot_jax.runs.sharing.model_card import without_path_of_clip

_SCORES = ("miou_seen", "miou_unseen", "hiou", "miou")
# The parts of a protocol line that a caption leaves out: details, of which those that differ get a column.
_DETAIL = re.compile(
    r"decoder weight|MPOT branch|[\d.]+ off the seen|the guide at|\S+ recipe|.*\bwindows of|\d+ wordings"
)
Counts = Mapping[Run, PhotoCounts]


def why_not_comparable(runs: Sequence[Run]) -> list[str]:
    """For each run that was scored on other photos or classes than one before it, how they differ."""
    reasons: dict[Run, str] = {}
    for first, other in itertools.combinations([run for run in runs if run.result], 2):
        if first not in reasons and (reason := _difference_in_test(first, other)):
            reasons.setdefault(other, f"{first.name} and {other.name} {reason}")
    return list(reasons.values())


def _difference_in_test(one: Run, other: Run) -> str:
    a, b = one.result, other.result
    if odd := set(a["per_class"]) ^ set(b["per_class"]):
        return f"have different classes: only one has {', '.join(sorted(odd)[:10])}{', …' * (len(odd) > 10)}"
    if odd := set(a["unseen"]) ^ set(b["unseen"]):
        return f"have different unseen classes: only one counts {', '.join(sorted(odd))} as unseen"
    if odd := set(a.get("not_scored", ())) ^ set(b.get("not_scored", ())):
        return f"have different classes: only one scores {', '.join(sorted(odd))}"
    if a["images"] != b["images"]:
        return f"were scored on different photos: {a['images']:,} of {a['split']}, and {b['images']:,} of {b['split']}"
    if "scored_on" in a and "scored_on" in b:
        is_same = a["scored_on"] == b["scored_on"]
    else:
        shorter, longer = sorted(map(_stored_fingerprint, (one, other)), key=len)
        is_same = a["pixels"] == b["pixels"] and is_unchanged(shorter, longer)
    return "" if is_same else f"were scored on different photos or masks, though each on {a['images']:,}"


def _stored_fingerprint(run: Run) -> str:
    """Of the scored split, if the result is of the run's own data."""
    if "data" not in run.model or "cross-data-set" in run.result["protocol"]:
        return ""
    return run.result.get("overrides", {}).get("photos") or run.model["data"].get(run.result["split"], "")


def comparison(rows: Rows, title: str, further: Columns) -> Table:
    """Its notes are a whole caption. If the runs were scored on different things, it has no differences."""
    scored = {name: [run for run in runs if run.result] for name, runs in rows.items()}
    runs = [run for own in scored.values() for run in own]
    reasons = why_not_comparable(runs)
    counts = _counts_of(runs, have_same_photos=not reasons)
    keys = [key for key in _SCORES if any(run.result[key] is not None for run in runs)]
    keys = ["miou"] if "miou_unseen" not in keys else keys
    columns: dict[str, list[Cell]] = {title: list(rows)}
    columns |= {HEADLINES[key]: [_estimate(own, key, counts) for own in scored.values()] for key in keys}
    notes = [*_terms(scored), *_spreads(scored, counts)]
    if reasons:
        notes.append(f"These rows cannot be ranked: {'; '.join(reasons)}.")
    elif len(rows) > 1 and runs:
        key, (reference, first) = "hiou" if "hiou" in keys else "miou", next(row for row in scored.items() if row[1])
        differences = [None if own is first else _difference(own, first, key, counts) for own in scored.values()]
        columns[f"{HEADLINES[key]} difference"] = list(differences)
        notes.append(f"A difference is from {reference}.")
        paired = {name: scored[name] for name, one in zip(scored, differences, strict=True) if one and one.interval}
        notes += _what_differences_cover(paired, first)
    columns |= {name: list(cells) for name, cells in further.items()}
    table = [list(row) for row in zip(*columns.values(), strict=True)]
    if runs and not reasons and all("paper" in run.result for run in runs):
        paper = runs[0].result["paper"]
        row = [Estimate(paper[key]) if key in paper else None for key in keys]
        table.append(["ZegOT, as published by its authors", *row, *[""] * (len(columns) - 1 - len(keys))])
        source = paper["of"].replace("Table 1 of", "Table 2 of")  # results of 0.5.0 cite the wrong one
        notes.append(f"The last row is that of {source}. {NOT_MEASURED}")
        unlike = {name: [run.result["paper"].get("differences") for run in own] for name, own in scored.items()}
        notes += _by_rows(
            {name: [f"unlike the paper in {listed(one)}" for one in own if one] for name, own in unlike.items()}
        )
    return Table(list(columns), table, notes)


def draw_curves(rows: Rows, path: Path) -> bool:
    """False if no run has a log."""
    logs = {title: own for title, runs in rows.items() if (own := [run.lines for run in runs if run.lines])}
    if logs:
        scores = (line["eval"] for own in logs.values() for lines in own for line in lines if "eval" in line)
        has_unseen = any(score.get("miou_unseen") is not None for score in scores)
        draw_runs(logs, {key: HEADLINES[key] for key in (_SCORES[:3] if has_unseen else _SCORES[3:])}, path)
    return bool(logs)


def _counts_of(runs: Sequence[Run], have_same_photos: bool) -> Counts:
    """Of those that stored them. For the same photos all get the same groups, also a result that stored none."""
    results = {run: run.result for run in runs if "per_photo" in run.result}
    if have_same_photos and (grouped := next((one for one in results.values() if "near_copies" in one), None)):
        for run, result in results.items():  # photos are in the order of their content, whatever their names
            own_id = dict(zip(grouped["per_photo"], result["per_photo"], strict=True))
            results[run] = result | {"near_copies": [[own_id[id_] for id_ in ids] for ids in grouped["near_copies"]]}
    return {run: PhotoCounts(result) for run, result in results.items()}


def _estimate(runs: Sequence[Run], key: str, counts: Counts) -> Estimate | None:
    values = [run.result[key] for run in runs if run.result[key] is not None]
    if len(values) > 1:
        return Estimate(statistics.mean(values), statistics.stdev(values))
    if not values:
        return None
    return Estimate(values[0], interval=counts[runs[0]].interval(key) if runs[0] in counts else None)


def _difference(runs: Sequence[Run], reference: Sequence[Run], key: str, counts: Counts) -> Estimate | None:
    if not (new := _estimate(runs, key, counts)) or not (old := _estimate(reference, key, counts)):
        return None
    interval = None
    if all(run in counts for run in (*runs, *reference)):
        interval = PhotoCounts.paired_interval([counts[run] for run in runs], [counts[run] for run in reference], key)
    return Estimate(new.value - old.value, interval=interval, signed=True)


def _terms(rows: Rows) -> Iterator[str]:
    """The data, the CLIP, the setting and every caveat, from each result's own protocol line."""

    def parts(run: Run) -> list[str]:
        found = without_path_of_clip(run.result["protocol"]).removesuffix(".").split("; ")
        if "step" in run.model:  # before 0.6.0 the line did not say so
            found += describe_unfinished(run.model["step"], run.model["settings"]["total_steps"])
        overrides = run.result.get("overrides", {})
        changed = {key: value for key, value in overrides.items() if key not in ("photos", "data.root")}
        restated = [f"scored with {in_words(changed)}, unlike in training"] * bool(changed)
        return [part for part in found if not _DETAIL.match(part) and not part.startswith("not as trained")] + restated

    said = {title: [part for run in runs for part in parts(run)] for title, runs in rows.items() if runs}
    data = {own[0] for own in said.values()}
    folders = (f"{run.result['folder']}: " for runs in rows.values() for run in runs if "folder" in run.result)
    yield f"Scores in percent on {next(folders, '')}{min(data)}." if len(data) == 1 else "Scores in percent."
    yield from _by_rows({title: [part for part in own if {part} != data] for title, own in said.items()})
    yield from (f"{title} has no scores yet." for title, runs in rows.items() if not runs)


def _by_rows(said: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Says each thing once, of all the rows that it holds for."""
    by_rows: dict[tuple[str, ...], list[str]] = {}
    for part in dict.fromkeys(part for own in said.values() for part in own):
        by_rows.setdefault(tuple(title for title, own in said.items() if part in own), []).append(part)
    for titles, parts in sorted(by_rows.items(), key=lambda item: -len(item[0])):
        yield f"{'All runs' if len(titles) == len(said) > 1 else listed(titles)}: {'; '.join(parts)}."


def _spreads(rows: Rows, counts: Counts) -> Iterator[str]:
    if any(len(own) > 1 for own in rows.values()):
        yield "± is the sample standard deviation over seeds."
    if any(len(own) == 1 and own[0] in counts and counts[own[0]].interval("miou") for own in rows.values()):
        yield "Brackets after a score hold its 95% bootstrap interval, which covers the choice of photos and not seeds."
    if counts:
        yield from describe_intervals(min(counts.values(), key=lambda one: one.group_count))
    if earlier := [title for title, own in rows.items() if any(run not in counts for run in own)]:
        yield f"An earlier release scored {', '.join(earlier)}, with no intervals and no digest of the photos."
    is_own_data = any(run.result["protocol"].startswith("custom") for run in counts)
    if is_own_data and not any("near_copies" in run.result for run in counts):
        yield "The photos were not checked for near copies, which would make the intervals too narrow."


def _what_differences_cover(rows: Rows, reference: Sequence[Run]) -> Iterator[str]:
    """`rows` are those whose difference has an interval."""
    single = [title for title, own in rows.items() if len(own) == len(reference) == 1]
    if len(single) < len(rows):
        exception = f", except for {listed(single)}, with one run on each side" if single else ""
        yield f"Its 95% interval is paired over the photos, and includes the pooled spread of the seeds{exception}."
    elif rows:
        yield "Its 95% interval is paired over the photos. With one run on each side, it leaves out the seeds."
