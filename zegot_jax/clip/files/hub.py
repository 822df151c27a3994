"""Gets a model's or an export's files from the Hugging Face hub, and asks only for what the cache cannot answer.

Files are fetched one by one: `snapshot_download` always asks the hub, and waits for it without a time limit.
"""

import http
import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import huggingface_hub
from huggingface_hub import errors

from zegot_jax.clip.files import layout, open_clip_format
from zegot_jax.errors import ZegotError
from zegot_jax.installation import SAFE_TORCH, install_torch

_NAME = re.compile(r"(hf-hub:)?(?P<repository>\w[\w.-]*/\w[\w.-]*)(@(?P<revision>\w[\w.-]*(/\w[\w.-]*)*))?")
_LOG_IN = "log in with `hf auth login`, or set HF_TOKEN"
_PAUSES = (1, 2, 4, 8, 16)  # seconds after each 429 that does not say how long to wait
_LONGEST_PAUSE = 300  # the hub counts requests over five minutes
_PROCESSOR_FILES = (layout.PREPROCESSOR_FILE, layout.PROCESSOR_FILE)
_log = logging.getLogger(__name__)
_Get = Callable[[str], Path | None]  # a file's place, given its name in the repository


class UnavailableError(ZegotError):
    """The hub did not give a file. The message has the cause and the fix."""


class _Cache:
    """One revision of a repository, as far as this computer knows it."""

    def __init__(self, source: str) -> None:
        name = _NAME.fullmatch(source)
        assert name, source
        self.source, self.repository, self.revision = source, name["repository"], name["revision"]
        self.unknown: set[str] = set()  # asked for, and neither cached nor recorded as absent

    def get(self, name: str) -> Path | None:
        _require_inside(self.repository, name)
        found = huggingface_hub.try_to_load_from_cache(self.repository, name, revision=self.revision)
        if found is None:
            self.unknown.add(name)
        return Path(found) if isinstance(found, str) else None


class _Hub:
    def __init__(self, cache: _Cache) -> None:
        self._source, self._repository, self._revision = cache.source, cache.repository, cache.revision
        self._has_answered = False

    def get(self, name: str) -> Path | None:
        _require_inside(self._repository, name)
        if layout.needs_torch(name) and not layout.has_safe_torch():
            if self._ask(name, lambda: huggingface_hub.get_hf_file_metadata(self._url(name))):
                raise ZegotError(
                    f"{self._repository!r} has only {name}, which needs PyTorch {SAFE_TORCH} or later. "
                    f"{install_torch()}."
                )
            return None
        found = self._ask(
            name, lambda: huggingface_hub.hf_hub_download(self._repository, name, revision=self._revision)
        )
        if found is None:
            return None
        # The first answer fixes the commit, so that all files come from the same one.
        self._revision = Path(found).parents[name.count("/")].name
        return Path(found)

    def _ask(self, name: str, request: Callable[[], Any]) -> Any:
        """The answer to a request about a file, or None if the repository has no such file."""
        pauses = list(_PAUSES)
        while True:
            try:
                if not self._has_answered:
                    self._knock(name)
                return request()
            except (OSError, ValueError, RuntimeError) as raised:  # Xet downloads raise the last
                error: Any = _unwrapped(raised)
                if _is_missing_file(error):
                    return None
                if _status(error) != http.HTTPStatus.TOO_MANY_REQUESTS or not pauses:
                    message = f"Cannot get {self._source!r} from the Hugging Face hub: {_explain(error)}"
                    raise UnavailableError(message) from raised
            pause = min(_pause_asked_for(error.response.headers, usual=pauses.pop(0)), _LONGEST_PAUSE)
            _log.warning("The hub has had too many requests. Asking for %s again in %d s.", name, pause)
            time.sleep(pause)

    def _url(self, name: str) -> str:
        return huggingface_hub.hf_hub_url(self._repository, name, revision=self._revision)

    def _knock(self, name: str) -> None:
        """One request with no retries. A download would try a dead or stalled hub for over a minute."""
        response = huggingface_hub.get_session().head(
            self._url(name), timeout=huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT
        )
        if response.status_code >= http.HTTPStatus.INTERNAL_SERVER_ERROR:
            response.raise_for_status()
        self._has_answered = True


def repository_of(source: str) -> str | None:
    """`owner/name`, if the source has that form, with or without a revision."""
    name = _NAME.fullmatch(source)
    return name["repository"] if name else None


def is_hub_name(source: str) -> bool:
    return bool(repository_of(source)) and not source.endswith(layout.WEIGHT_SUFFIXES)


def fetch_files(source: str, names: Sequence[str]) -> Path | None:
    """The folder that holds all these files from one commit, or None if the repository lacks any."""
    cache = _Cache(source)
    for store in (cache, _Hub(cache)):
        first = store.get(names[0])
        if first and all(map(store.get, names[1:])):
            return first.parent
    return None


def fetch_weights(source: str) -> Path:
    """One set of a CLIP's weights, with its config and tokenizer beside it. A repository often holds several."""
    if weights := _fetch(source, _collect_clip):
        return weights
    raise ZegotError(f"The hub repository {source!r} holds no CLIP weights. Check the name.")


def fetch_image_tower(source: str) -> Path | None:
    """The same for a model that has no tokenizer, or None if the repository holds no weights."""
    return _fetch(source, _collect_image_tower)


def _fetch(source: str, collect: Callable[..., Path | None]) -> Path | None:
    """`collect` asks for every file that loading will read: first of the cache, and then, if need be, of the hub."""
    cache = _Cache(source)
    cached = collect(cache.get)
    if cached and not _open_questions(cached, cache.unknown):
        return cached
    preferred = cached.name if cached and not layout.needs_torch(cached.name) else None
    try:
        return collect(_Hub(cache).get, preferred, screen=not cached)
    except UnavailableError as error:
        if not cached:
            raise
        if not huggingface_hub.constants.HF_HUB_OFFLINE:
            _log.warning("Using the cached %s of %r, as the hub did not give the rest. %s", cached.name, source, error)
        return cached


def fetch_tokenizer(source: str) -> Path:
    """The folder of a repository's tokenizer."""
    cache = _Cache(source)
    for store in (cache, _Hub(cache)):
        try:
            found = [path for name in layout.TOKENIZER_FILES if (path := store.get(name))]
        except UnavailableError as error:
            raise ZegotError(f"Cannot get the tokenizer of {source!r}. {error}") from error
        if found and layout.has_tokenizer(found[0].parent):
            return found[0].parent
    raise ZegotError(f"The hub repository {source!r} holds no tokenizer.")


def _collect_clip(get: _Get, preferred: str | None = None, screen: bool = False) -> Path | None:
    """With `screen`, an unusable model is refused undownloaded."""
    config = get(layout.CONFIG_FILE)
    in_hugging_face_format = config is not None and layout.is_clip_config(config)
    if not in_hugging_face_format:
        description = get(open_clip_format.CONFIG_FILE)
        if screen and description:
            open_clip_format.read_config(description)
        elif screen and config:
            raise ZegotError(f"{config} does not describe a CLIP. Use a CLIP with both towers.")
    if weights := _first_whole(get, layout.weight_files(config), preferred):
        described_in = [open_clip_format.CONFIG_FILE] if weights.name in layout.OPEN_CLIP_WEIGHTS else _PROCESSOR_FILES
        for small_file in (*described_in, *layout.TOKENIZER_FILES):
            get(small_file)
    return weights


def _collect_image_tower(get: _Get, preferred: str | None = None, screen: bool = False) -> Path | None:
    """Its caller screens the config, since it alone knows which models will do."""
    get(layout.CONFIG_FILE)
    names = layout.readable_first(layout.HUGGING_FACE_WEIGHTS)
    if weights := _first_whole(get, names, preferred or "model.safetensors"):
        for small_file in _PROCESSOR_FILES:
            get(small_file)
    return weights


def _first_whole(get: _Get, names: Sequence[str], preferred: str | None) -> Path | None:
    for name in sorted(names, key=lambda name: name != preferred):
        weights = get(name)
        if weights and all(map(get, layout.shard_names(weights))):
            return weights
    return None


def _open_questions(weights: Path, unknown: set[str]) -> set[str]:
    """The files of which the cache knows nothing, and which would change what is loaded."""
    if weights.name in layout.OPEN_CLIP_WEIGHTS:
        wanted = {open_clip_format.CONFIG_FILE}
    else:
        wanted = {layout.CONFIG_FILE, layout.PREPROCESSOR_FILE}
        if not (weights.parent / layout.PREPROCESSOR_FILE).is_file():
            wanted.add(layout.PROCESSOR_FILE)
    if not layout.has_tokenizer(weights.parent):
        wanted.update(layout.TOKENIZER_FILES)
    if layout.needs_torch(weights.name):
        names = (*layout.HUGGING_FACE_WEIGHTS, *layout.OPEN_CLIP_WEIGHTS)
        wanted.update(name for name in names if not layout.needs_torch(name))
    return wanted & unknown


def _require_inside(repository: str, name: str) -> None:
    """An index of shards is a stranger's text, and its names become paths in the cache."""
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise ZegotError(f"{repository!r} names the file {name!r}, which lies outside it. Use another repository.")


def _pause_asked_for(headers: Mapping[str, str], usual: int) -> int:
    """The hub writes `RateLimit: "resolvers";r=0;t=55`, in whole seconds. Mirrors and proxies write `Retry-After`."""
    if (seconds := headers.get("Retry-After", "")).isdecimal():
        return int(seconds)
    reset = re.search(r";\s*t=(\d+)", headers.get("RateLimit", ""))
    return int(reset[1]) + 1 if reset else usual


def _unwrapped(error: BaseException) -> BaseException:
    hides_what_happened = isinstance(error, errors.LocalEntryNotFoundError)
    return (error.__cause__ or error) if hides_what_happened else error


def _status(error: BaseException) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _is_missing_file(error: BaseException) -> bool:
    """Mirrors and proxies answer with a bare 404, without the header that says what is missing."""
    more_is_missing = isinstance(error, errors.RepositoryNotFoundError | errors.RevisionNotFoundError)
    return _status(error) == http.HTTPStatus.NOT_FOUND and not more_is_missing


def _explain(error: BaseException) -> str:
    if isinstance(error, errors.GatedRepoError):
        return f"the repository is gated. Accept its terms on its page, then {_LOG_IN}."
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repository has no such revision. Give a branch, a tag or a commit after the @."
    if isinstance(error, errors.RepositoryNotFoundError):
        return f"there is no such repository, and no such folder here. Check the name; if it is private, {_LOG_IN}."
    if _status(error) in (http.HTTPStatus.UNAUTHORIZED, http.HTTPStatus.FORBIDDEN):
        return f"access was refused. Check your token's permissions, and {_LOG_IN}."
    if _status(error) == http.HTTPStatus.TOO_MANY_REQUESTS:
        return f"it has had too many requests (429). Try again in a few minutes; for a higher limit, {_LOG_IN}."
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "it is not cached, and HF_HUB_OFFLINE is set. Unset it, or download it elsewhere and give its folder."
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return (
        f"{cause}. Check the name and the connection (HF_HUB_ETAG_TIMEOUT sets the seconds to wait), or download it "
        "elsewhere and give its folder."
    )
