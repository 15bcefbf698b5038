"""From a URL to its fsspec file system, which gets only the storage options that are meant for it."""

import inspect
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

BUCKET_PROTOCOLS = {"s3", "s3a", "gs", "gcs"}
_WEB_PROTOCOLS = {"http", "https"}
_REQUEST_OPTIONS = {"allow_redirects", "auth", "cookies", "headers", "params", "proxy", "proxy_auth", "ssl"}
_REQUEST_OPTIONS |= {"timeout", "verify_ssl"}


def file_system_of(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system and the path in it. One set of options serves all URLs, and every link of a chained one.

    Options under a protocol's name are for that protocol. The others are for the store, which is the last link,
    unless the first link names them, as a cache does `cache_storage`.
    """
    import fsspec

    protocols = [link.partition("://")[0] for link in url.split("::") if "://" in link or link.isalpha()]
    known = fsspec.available_protocols()
    scoped = {key: value for key, value in options.items() if key in known and isinstance(value, Mapping)}
    shared = {key: value for key, value in options.items() if key not in scoped}
    first, store = protocols[0], protocols[-1]
    outer = _parameters(fsspec.get_filesystem_class(first)) if len(protocols) > 1 else set()
    routed: dict[str, dict[str, Any]] = {protocol: {} for protocol in protocols}
    routed[first] = {key: shared.pop(key) for key in outer & shared.keys()}
    system = fsspec.get_filesystem_class(store)  # which says what to install
    if store in BUCKET_PROTOCOLS:
        shared = _for_bucket(system, shared)
    routed[store] |= _for_web(shared) if store in _WEB_PROTOCOLS else shared
    for protocol, own in routed.items():
        for name in scoped:
            if name == protocol or {name, protocol} in (_WEB_PROTOCOLS, {"s3", "s3a"}, {"gs", "gcs"}):
                own |= scoped[name]
    fs, path = fsspec.core.url_to_fs(url, **routed)
    return fs, path


def _for_web(options: dict[str, Any]) -> dict[str, Any]:
    """The options that a web client knows, so that a bucket's keys stay away from it."""
    of_system, of_session = _web_options()
    client = {key: options[key] for key in options.keys() - _REQUEST_OPTIONS} | options.get("client_kwargs", {})
    session = {key: client[key] for key in client.keys() & of_session}
    return {**{key: options[key] for key in options.keys() & (of_system | _REQUEST_OPTIONS)}, "client_kwargs": session}


def _for_bucket(system: type, options: dict[str, Any]) -> dict[str, Any]:
    """All but a web client's options. The store is to refuse an unknown one, such as a misspelt `endpoint_url`."""
    foreign = _REQUEST_OPTIONS.union(*_web_options()) - _parameters(system)
    own = {key: options[key] for key in options.keys() - foreign}
    if "client_kwargs" in own:
        own["client_kwargs"] = {key: value for key, value in own["client_kwargs"].items() if key not in foreign}
    return {"use_listings_cache": False, **own}  # other processes write here too


def _web_options() -> tuple[set[str], set[str]]:
    """The options of the HTTP file system and of its session. The clients of buckets are built on aiohttp too."""
    import aiohttp
    from fsspec.implementations.http import HTTPFileSystem

    return _parameters(HTTPFileSystem), _parameters(aiohttp.ClientSession)


def _parameters(kind: type) -> set[str]:
    return {name for base in kind.__mro__[:-1] for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]


def store_behind(fs: Any) -> Any:
    """The file system itself, unless it is one of fsspec's caches."""
    from fsspec.implementations.cached import CachingFileSystem

    return store_behind(fs.fs) if isinstance(fs, CachingFileSystem) else fs


def evict(cache: Any, path: str) -> None:
    """Forget the copy of a file that has changed."""
    with suppress(OSError):
        cache.pop_from_cache(path)
    with suppress(OSError):  # a simple cache keeps no record of its files
        os.remove(os.path.join(cache.storage[-1], cache.hash_name(path)))
