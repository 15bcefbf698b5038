"""Telling a store's passing trouble from a lasting failure, and both from a file that is not there."""

import errno
import logging
import random
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeAlias, TypeVar

from distlp.messages.errors import DistlpError, InputError, StorageError
from distlp.storage.stores.credentials import redacted

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Action: TypeAlias = Literal["read", "written", "removed"]

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_PASSING_CODES = {"RequestTimeout", "SlowDown", "InternalError", "OperationAborted"}
"""S3 sends these under other statuses too."""
_PASSING_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
_BROKEN_CONNECTIONS = {
    *("ConnectionError", "TimeoutError", "IncompleteRead"),
    *("ClientConnectionError", "ClientPayloadError"),  # aiohttp
    *("HTTPClientError", "IncompleteReadError", "ResponseParserError"),  # botocore
}
"""These errors are known by name, because their libraries are optional."""


class Forbidden(StorageError, InputError):
    """A local file that may not be read. That is the user's to mend, and says nothing of its content."""


def patiently(request: Callable[[], Answer]) -> Answer:
    """Repeat a request while the store's trouble may pass, for up to Dask's setting `distlp.storage-timeout`."""
    began, pause = time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            return request()
        except Exception as error:
            if not _may_pass(error) or time.monotonic() - began + pause > _patience():
                raise
            logger.debug("asking the store again after %s", _reason(error))
        time.sleep(pause * random.uniform(0.5, 1.0))  # workers that failed together must not return together
        pause = min(2 * pause, _LONGEST_PAUSE)


def is_absence(error: Exception) -> bool:
    """fsspec says "not found" for a web server's every failure, so its first cause must agree."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        return False
    *_, first = _causes(error)
    return _status(first) in (404, 410) or isinstance(first, FileNotFoundError | NotADirectoryError | LookupError)


def storage_error(place: object, action: Action, error: Exception, *, is_local: bool) -> StorageError:
    """The error to raise, with `error` as its cause unless that quotes credentials."""
    kind, remedy = StorageError, "check the address, the credentials and their permissions"
    if is_local and action == "read" and isinstance(error, PermissionError):
        kind, remedy = Forbidden, "check its permissions"
    elif is_local:
        remedy = "check free space and permissions" if action == "written" else "check the disk and permissions"
    elif _may_pass(error):
        remedy = "the store's trouble did not pass, so check the address or try again later"
    failure = kind(f"{place}: cannot be {action} ({_reason(error)}); {remedy}")
    told = "".join(traceback.format_exception(error))
    failure.__cause__ = error if redacted(told) == told else None
    return failure


@contextmanager
def storage_errors(place: object) -> Iterator[None]:
    """Turn a failure of the local disk while writing to `place` into a `StorageError`."""
    try:
        yield
    except DistlpError:
        raise
    except OSError as error:
        raise storage_error(place, "written", error, is_local=True) from error


def _patience() -> float:
    import dask
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("distlp.storage-timeout", "20s")))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _may_pass(error: Exception) -> bool:
    return not isinstance(error, DistlpError) and any(
        _status(cause) in _PASSING_STATUSES
        or _code(cause) in _PASSING_CODES
        or getattr(cause, "errno", None) in _PASSING_ERRNOS
        or any(kind.__name__ in _BROKEN_CONNECTIONS for kind in type(cause).__mro__)
        for cause in _causes(error)
    )


def _status(error: BaseException) -> int | None:
    """The HTTP status, where the clients of S3, of web servers, of Azure and of Google keep it."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((status for status in found if isinstance(status, int)), None)


def _code(error: BaseException) -> str | None:
    response = getattr(error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _reason(error: Exception) -> str:
    *_, first = _causes(error)
    if first is not error or not isinstance(error, OSError) or not error.strerror:
        return redacted(str(first) if _code(first) else f"{type(first).__name__}: {first}")
    return redacted(error.strerror)
