"""Class names as people type and paste them. CLIP embeds any text, so a slip would give a result and no error."""

import ast
import contextlib
import re
import warnings
from collections.abc import Iterable
from typing import Any

from zegot_jax.classes import ClassList
from zegot_jax.errors import ZegotError

_AS_ASCII = str.maketrans("，、､،；｜（）\n\t", ",,,,;|(),,")
_LIST_MARK = re.compile(r"[,;/，、；。]|\.\s")
_CODE = re.compile(r"""[\[({]\s*['"].*|['"“‘`].*['"”’`]|[\[{][^\]}]*|[^\[{]*[\]}]|\[.*,.*\]""")
_PLACEHOLDER = re.compile(
    r"(invalid|unused|dummy|placeholder|reserved|undefined|unknown|unlabell?ed|void|ignored?|none|null|nan|n/a|class"
    r"|label|category)?( ?(class|label|id))*[\W\d]*"
)
_EXAMPLE = 'Put commas between the names and nothing around them, as in "cat, dog, background".'


def split_class_list(text: str) -> list[Any]:
    """Names between commas, or a list as Python and JSON write it."""
    with contextlib.suppress(ValueError, TypeError, SyntaxError), warnings.catch_warnings(action="ignore"):
        listed = ast.literal_eval(text.strip())
        if isinstance(listed, list | tuple) and all(isinstance(entry, str | list | tuple) for entry in listed):
            return list(listed)
    plain = text.strip().translate(_AS_ASCII)
    names = [name.strip() for name in re.split(r",(?![^()]*\))", plain.removesuffix(".").removesuffix("。"))]
    if len(names) == 1 and looks_like_a_list(names[0]):
        raise ZegotError(f"{text!r} would be a single class, which takes every pixel. {_EXAMPLE}")
    return names


def looks_like_a_list(name: str) -> bool:
    return bool(_LIST_MARK.search(re.sub(r"(?<=\S) ?\(.*?\)", "", name)))


def refuse_pasted_code(names: Iterable[str]) -> None:
    if pasted := next(filter(_CODE.fullmatch, names), None):
        raise ZegotError(
            f"The class name {pasted} has quotes or brackets around it, which CLIP would read as part of the name. "
            "Remove them."
        )


def foreign_names(classes: ClassList) -> list[str]:
    """Those with no wording in the Latin alphabet."""
    texts = map("".join, classes.all_wordings)
    return [
        name
        for name, text in zip(classes.names, texts, strict=True)
        if any(map(str.isalpha, text)) and not re.search("[a-z]", text)
    ]


def placeholder_names(classes: ClassList) -> list[str]:
    """Such as `invalid_class_id`, `LABEL_0` or `7`, which describe nothing."""
    listed = zip(classes.names, classes.all_wordings, strict=True)
    return [name for name, wordings in listed if all(map(_PLACEHOLDER.fullmatch, wordings))]
