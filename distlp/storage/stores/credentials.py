"""Keeping passwords, keys and tokens out of messages."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import quote, unquote

_SECRET_KEY = re.compile("secret|pass|token|key|credential|auth|signature|connection_string|cookie|^sig$", re.I)
# A user with a password, which may hold slashes, or else a bare token. A port is no password.
_USER = re.compile(r"(?<=://)(?:[^/\s:@]*:(?!\d+/)[^\s@]*(?:@[^/\s@]*)*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"]*)")
_SHORTEST = 4
_known: set[str] = set()


def is_secret(key: str) -> bool:
    return _SECRET_KEY.search(key) is not None


def secrets_in(url: str, options: Mapping[str, Any]) -> frozenset[str]:
    users = (part for user in _USER.findall(url) for part in (user[:-1], *user[:-1].split(":", 1)[-1].split("/")))
    pairs = (pair.partition("=") for _, query in _QUERY.findall(url) for pair in query.split("&"))
    found = {*users, *(value for key, _, value in pairs if is_secret(key)), *_values(options, False)}
    return frozenset(
        form for text in found if len(text) >= _SHORTEST for form in (text, unquote(text), quote(text, ""))
    )


def _values(option: Any, is_hidden: bool) -> Iterator[str]:
    if isinstance(option, Mapping):
        for key, value in option.items():
            yield from _values(value, is_hidden or is_secret(str(key)))
    elif isinstance(option, list | tuple):
        for value in option:
            yield from _values(value, is_hidden)
    elif is_hidden and isinstance(option, str):
        yield option


def remember(secrets: Iterable[str]) -> None:
    """Libraries quote them in their errors, in places where no pattern would find them."""
    _known.update(secrets)


def without_credentials(url: str) -> str:
    return _QUERY.sub(r"\1", _USER.sub("", url))


def redacted(text: str) -> str:
    """Another library's message, without any credentials."""
    text = without_credentials(text)
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text
