"""Gets a CLIP's files from the Hugging Face hub, and asks the hub only for what its cache cannot answer.

Files are fetched one by one: `snapshot_download` always asks the hub, and waits for it without a time limit.
"""

import http
import logging
import re
from collections.abc import Callable
from pathlib import Path

import huggingface_hub
from huggingface_hub import errors

from zegot_jax.clip import layout, open_clip_format
from zegot_jax.errors import ZegotError

_NAME = re.compile(r"(hf-hub:)?(?P<repository>\w[\w.-]*/\w[\w.-]*)(@(?P<revision>\w[\w.-]*(/\w[\w.-]*)*))?")
_LOG_IN = "log in with `hf auth login`, or set HF_TOKEN"
_log = logging.getLogger(__name__)


class _UnavailableError(Exception):
    """The hub did not give a file. The message has the cause and the fix."""


class _Cache:
    """One revision of a repository, as far as this computer knows it."""

    def __init__(self, source: str) -> None:
        name = _NAME.fullmatch(source)
        assert name, source
        self.repository, self.revision = name["repository"], name["revision"]
        self.unknown: set[str] = set()  # asked for, and neither cached nor recorded as absent

    def get(self, name: str) -> Path | None:
        found = huggingface_hub.try_to_load_from_cache(self.repository, name, revision=self.revision)
        if found is None:
            self.unknown.add(name)
        return Path(found) if isinstance(found, str) else None


class _Hub:
    def __init__(self, cache: _Cache) -> None:
        self._repository, self._revision = cache.repository, cache.revision
        self._has_answered = False

    def get(self, name: str) -> Path | None:
        try:
            if not self._has_answered:
                self._knock(name)
            path = Path(huggingface_hub.hf_hub_download(self._repository, name, revision=self._revision))
        except (OSError, ValueError, RuntimeError) as error:  # Xet downloads raise the last
            if isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError):
                return None
            raise _UnavailableError(_explain(error)) from error
        # The first answer fixes the commit, so that all files come from the same one.
        self._revision = path.parents[name.count("/")].name
        return path

    def _knock(self, name: str) -> None:
        """One request with no retries. A download would try a dead or stalled hub for over a minute."""
        response = huggingface_hub.get_session().head(
            huggingface_hub.hf_hub_url(self._repository, name, revision=self._revision),
            timeout=huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT,
        )
        if response.status_code >= http.HTTPStatus.INTERNAL_SERVER_ERROR:
            response.raise_for_status()
        self._has_answered = True


def is_hub_name(source: str) -> bool:
    return bool(_NAME.fullmatch(source)) and not source.endswith(layout.WEIGHT_SUFFIXES)


def fetch_weights(source: str) -> Path:
    """One set of weights, with its config and tokenizer beside it. A repository often holds several."""
    cache = _Cache(source)
    cached = _collect(cache.get)
    if cached and not _open_questions(cached, cache.unknown):
        return cached
    preferred = cached.name if cached and not layout.needs_torch(cached.name) else None
    try:
        weights = _collect(_Hub(cache).get, preferred, screen=not cached)
    except _UnavailableError as error:
        if not cached:
            raise ZegotError(f"Cannot get {source!r} from the Hugging Face hub: {error}") from error
        if not huggingface_hub.constants.HF_HUB_OFFLINE:
            _log.warning("Using the cached %s of %r, as the hub did not give the rest: %s", cached.name, source, error)
        return cached
    if not weights:
        raise ZegotError(f"The hub repository {source!r} holds no CLIP weights. Check the name.")
    return weights


def fetch_tokenizer(source: str) -> Path:
    """The folder of a repository's tokenizer."""
    cache = _Cache(source)
    for store in (cache, _Hub(cache)):
        try:
            found = [path for name in layout.TOKENIZER_FILES if (path := store.get(name))]
        except _UnavailableError as error:
            raise ZegotError(f"Cannot get the tokenizer of {source!r} from the Hugging Face hub: {error}") from error
        if found and layout.has_tokenizer(found[0].parent):
            return found[0].parent
    raise ZegotError(f"The hub repository {source!r} holds no tokenizer.")


def _collect(get: Callable[[str], Path | None], preferred: str | None = None, screen: bool = False) -> Path | None:
    """Asks `get` for every file that loading will read. With `screen`, an unusable model is refused undownloaded."""
    config = get(layout.CONFIG_FILE)
    in_hugging_face_format = config is not None and layout.is_clip_config(config)
    if not in_hugging_face_format:
        description = get(open_clip_format.CONFIG_FILE)
        if screen and description:
            open_clip_format.read_config(description)
        elif screen and config:
            raise ZegotError(f"{config} does not describe a CLIP. Use a CLIP with both towers.")
    for name in sorted(layout.weight_files(config), key=lambda name: name != preferred):
        weights = get(name)
        if weights and all(map(get, layout.shard_names(weights))):
            get(open_clip_format.CONFIG_FILE if name in layout.OPEN_CLIP_WEIGHTS else layout.PREPROCESSOR_FILE)
            for tokenizer_file in layout.TOKENIZER_FILES:
                get(tokenizer_file)
            return weights
    return None


def _open_questions(weights: Path, unknown: set[str]) -> set[str]:
    """The files of which the cache knows nothing, and which would change what is loaded."""
    if weights.name in layout.OPEN_CLIP_WEIGHTS:
        wanted = {open_clip_format.CONFIG_FILE}
    else:
        wanted = {layout.CONFIG_FILE, layout.PREPROCESSOR_FILE}
    if not layout.has_tokenizer(weights.parent):
        wanted.update(layout.TOKENIZER_FILES)
    if layout.needs_torch(weights.name):
        names = (*layout.HUGGING_FACE_WEIGHTS, *layout.OPEN_CLIP_WEIGHTS)
        wanted.update(name for name in names if not layout.needs_torch(name))
    return wanted & unknown


def _explain(error: BaseException) -> str:
    if isinstance(error, errors.LocalEntryNotFoundError):  # a wrapper that hides what happened
        error = error.__cause__ or error
    if isinstance(error, errors.GatedRepoError):
        return f"the repository is gated. Accept its terms on its page, then {_LOG_IN}."
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repository has no such revision. Give a branch, a tag or a commit after the @."
    if isinstance(error, errors.RepositoryNotFoundError):
        return f"there is no such repository, and no such folder here. Check the name; if it is private, {_LOG_IN}."
    if isinstance(error, errors.HfHubHTTPError) and getattr(error.response, "status_code", 0) in (401, 403):
        return f"access was refused. Check your token's permissions, and {_LOG_IN}."
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "it is not cached, and HF_HUB_OFFLINE is set. Unset it, or download it elsewhere and give its folder."
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return (
        f"{cause}. Check the name and the connection (HF_HUB_ETAG_TIMEOUT sets the seconds to wait), or download it "
        "elsewhere and give its folder."
    )
