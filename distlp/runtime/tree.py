"""The tree along which a request fans out among the workers, and their answers come back.

The client and the scheduler see one request and one answer, however many workers there are.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

from distlp.messages.errors import ClusterError, DistlpError, WorkerLost

Answer = TypeVar("Answer")

FAN_OUT = 16


class Action(StrEnum):
    """What the client can ask of a session."""

    OPEN = auto()
    CALL = auto()
    HEARTBEAT = auto()
    END = auto()


@dataclass(frozen=True)
class Request:
    """It is addressed to the first of `ranks`, which passes it on to the others."""

    action: Action
    ranks: range
    common: bytes = b""
    """What all ranks get. It stays pickled until it reaches the thread that needs it."""
    own: dict[int, bytes] | None = None
    """If it is given, only these ranks take part, each with its own arguments."""
    combine: Callable[[Any, Any], Any] | None = None

    def for_subtrees(self) -> list["Request"]:
        rest = self.ranks[1:]
        count = min(FAN_OUT, len(rest))
        edges = [len(rest) * number // max(count, 1) for number in range(count + 1)]
        requests = [replace(self, ranks=rest[start:stop]) for start, stop in pairwise(edges)]
        if self.own is None:
            return requests
        parts = ((each, {rank: self.own[rank] for rank in each.ranks if rank in self.own}) for each in requests)
        return [replace(each, own=own) for each, own in parts if own]

    def patience(self, worker_timeout: float) -> float:
        """How long to wait for the reply. It is longer for a larger subtree, so that a silent worker's parent tells."""
        return worker_timeout * (1 + (len(self.ranks) - 1).bit_length() / 32)


@dataclass
class Reply:
    """What a subtree has to say."""

    answers: list[Any] = field(default_factory=list)
    progress: dict[str, float] = field(default_factory=dict)
    """For each phase, the sum of the fractions of it that the ranks have done."""
    notices: dict[str, int] = field(default_factory=dict)
    """The level of each message that was logged."""

    @classmethod
    def merged(cls, replies: list["Reply"], combine: Callable[[Any, Any], Any] | None) -> "Reply":
        whole = cls()
        for reply in replies:
            whole.answers += reply.answers
            whole.notices |= reply.notices
            for phase, done in reply.progress.items():
                whole.progress[phase] = whole.progress.get(phase, 0.0) + done
        if combine and whole.answers:
            whole.answers = [reduce(combine, whole.answers)]
        return whole


def has_left(address: str) -> WorkerLost:
    return WorkerLost(
        f"worker {address} died, was retired or gave up on this client; look in its log, and in that of "
        "whatever manages the cluster. If it ran out of memory, use more workers"
    )


async def in_time(
    who: str, request: Awaitable[Answer], seconds: float, failure: type[ClusterError] = WorkerLost
) -> Answer:
    try:
        return await asyncio.wait_for(request, seconds)
    except DistlpError:
        raise
    except TimeoutError:
        raise failure(
            f"{who} has not answered for {seconds:.3g} s; look in its log, or raise distlp.worker-timeout"
        ) from None
    except OSError as error:
        raise failure(f"{who} cannot be reached ({error}); look in its log") from None


async def all_of(awaitables: Iterable[Awaitable[Answer]]) -> list[Answer]:
    """All results in order, or the first error at once."""
    tasks = [asyncio.ensure_future(each) for each in awaitables]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
