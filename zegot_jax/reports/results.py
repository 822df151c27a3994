"""What a run prints: a summary before the first step, a line for each scoring, and its result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from zegot_jax.inference.scoring.intervals import FEW_GROUPS, FEWEST_GROUPS
from zegot_jax.inference.scoring.metrics import HEADLINES, PhotoCounts
from zegot_jax.reports.tables import Cell, Estimate, Table
from zegot_jax.runs.configs.recipes import departures_from_paper, describe_recipe, in_words
from zegot_jax.runs.configs.settings import window_size
from zegot_jax.runs.records.record import RunRecord

_MOST_NAMES = 20
Result = Mapping[str, Any]
NOT_MEASURED = "It was not measured with this code."
_GAIN_COLUMNS = {"clip": "predict --clip", "untrained": "untrained", "trained": "trained"}


def summary(
    record: RunRecord,
    phases: Mapping[str, range],
    precision: str,
    photos: Mapping[str, int],
    trained: int,
    frozen: int,
) -> Iterator[str]:
    """`photos` are by their use, and `trained` and `frozen` count parameters."""
    config, classes = record.config, record.classes
    parts = f", in {config.accumulation_steps} parts" * (config.accumulation_steps > 1)
    yield f"Towers in {precision}. Global batch: {config.batch_size} crops of {window_size(config)} px{parts}."
    yield "Photos: " + ", ".join(f"{count:,} {use}" for use, count in photos.items() if count) + "."
    unseen = f"{len(classes.unseen)} unseen" + (f" ({_some(classes.unseen)})" if classes.unseen else "")
    yield f"Classes: {len(classes) - len(classes.unseen)} seen, {unseen}. Setting: {config.training.setting}."
    yield f"Parameters: {trained:,} trained, {frozen:,} frozen."
    yield (
        "Steps: " + ", ".join(f"{own.start + 1:,} to {own.stop:,} {name}" for name, own in phases.items() if own) + "."
    )
    changed = in_words(departures_from_paper(config)) or "nothing"
    yield f"It has the {describe_recipe(config)}, and differs from the paper's config in: {changed}."


def score_line(scores: Mapping[str, Any], baseline: Mapping[str, Any] | None = None) -> str:
    """With no unseen classes there is only the one mean."""

    def figure(key: str) -> str:
        change = f" ({scores[key] - baseline[key]:+z.1f})" if baseline and baseline[key] is not None else ""
        return f"{HEADLINES[key]} {scores[key]:.1f}{change}"

    keys = ("miou",) if scores["hiou"] is None else ("miou_seen", "miou_unseen", "hiou")
    return ", ".join(figure(key) for key in keys if scores[key] is not None) or "no labelled pixel"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)


def format_result(result: Result) -> str:
    """The per-class table, then the protocol and the headline scores."""
    parts = [_classes(result), f"Protocol: {result['protocol']}", _headlines(result)]
    return "\n\n".join([*parts, *others_scores(result), *_of_training(result)])


def _classes(result: Result) -> str:
    names, photos = list(result["per_class"]), PhotoCounts(result).photos_of_classes()

    def row(place: int, name: str) -> list[Cell]:
        iou, taken_for = result["per_class"][name], result["confusion"][place]
        other = max(range(len(names)), key=lambda column: (column != place) * taken_for[column])
        is_mistaken = other != place and taken_for[other]
        return [
            name,
            "not scored" if name in result.get("not_scored", ()) else "absent" if iou is None else _percent(iou),
            "unseen" * (name in result["unseen"]),
            _interval(result["intervals"]["per_class"][name]),
            _percent(result["precision"][name]),
            _percent(result["recall"][name]),
            photos[name],
            f"{names[other]} ({taken_for[other] / sum(taken_for):.1%})" if is_mistaken else "",
        ]

    header = ["class", "IoU", "", "95% interval", "precision", "recall", "photos", "most often taken for"]
    return Table(header, [row(*entry) for entry in enumerate(names)]).text(left=(0, 2, 7))


def _headlines(result: Result) -> str:
    rows = [[label, _percent(result[key]), _interval(result["intervals"][key])] for key, label in HEADLINES.items()]
    return Table(["", "score", "95% interval"], rows, describe_intervals(PhotoCounts(result))).text()


def describe_intervals(counts: PhotoCounts) -> list[str]:
    """What a reader of these photos' intervals must know beyond their being 95% ones."""
    photos, groups = len(counts.ids), counts.group_count
    units = "photos" if groups == photos else "groups"
    notes = [f"Near copies are resampled together, so the {photos:,} photos are {groups:,} group(s)."] * (
        groups < photos
    )
    if any(counts.scores()[key] is not None and not counts.interval(key) for key in HEADLINES):
        evenly = " of similar size" * (groups < photos)
        notes.append(f"A score that rests on fewer than {FEWEST_GROUPS} {units}{evenly} has no interval.")
    if groups < FEW_GROUPS and counts.interval("miou"):
        notes.append(f"With under {FEW_GROUPS} {units}, rare classes can make the intervals too narrow.")
    return notes


def others_scores(result: Result) -> Iterator[str]:
    if published := result.get("published"):
        notes = [f"Theirs is the published score of {published['of']}. {NOT_MEASURED}"]
        if published["differences"]:
            notes.append(f"Expect a gap, because yours used {' and '.join(published['differences'])}.")
        row: list[Cell] = ["mIoU", _percent(result["miou"]), published["miou"]]
        yield Table(["", "yours", "other authors'"], [row], notes).text()
    if paper := result.get("paper"):
        keys = [key for key in HEADLINES if key in paper]
        rows = [["yours", *(_percent(result[key]) for key in keys)], ["the paper's", *(paper[key] for key in keys)]]
        notes = [f"The paper's row is that of {paper['of']}. {NOT_MEASURED}"]
        if paper["differences"]:
            notes.append(f"Yours differs from it in {', '.join(paper['differences'])}.")
        yield Table(["", *(HEADLINES[key] for key in keys)], rows, notes).text()
    if reasons := result.get("unlike_paper"):
        yield f"The paper's scores cannot stand beside this run's: {'; '.join(reasons)}."


def _of_training(result: Result) -> Iterator[str]:
    if gain := result.get("gain"):
        titles = {name: title for name, title in _GAIN_COLUMNS.items() if name in gain}
        if gain.get("borrowed") and "untrained" in titles:
            titles["untrained"] = "warm start"
        rows = [[label, *(_percent(gain[name][key]) for name in titles)] for key, label in HEADLINES.items()]
        yield f"What training bought, on {gain['images']:,} photos:\n" + Table(["", *titles.values()], rows).text()
    if (held_out := result.get("held_out", {})).get("returned_to"):
        yield (
            f"At step {held_out['returned_at']:,}, training went back to the weights of step "
            f"{held_out['returned_to']:,}, which did better on {held_out['photos']} held-out photos, and trained on."
        )
    if found := result.get("found"):
        finds = [
            [name, f"{own['share']:.2f}% of the pixels, in {own['photos']:,} photo(s)"]
            for name, own in found["classes"].items()
        ]
        yield Table(["Found", f"in {found['images']:,} training photos"], finds).text(left=(0, 1))


def _percent(score: float | None) -> Estimate | None:
    return None if score is None else Estimate(score, decimals=2)


def _interval(ends: Sequence[float] | None) -> str:
    return f"[{ends[0]:.1f}, {ends[1]:.1f}]" if ends else ""
