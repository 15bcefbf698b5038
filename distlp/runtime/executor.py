"""The coordinator's handle on the shards. A single process is a team of one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

from distlp.kernels.devices import usable_cores
from distlp.linalg.communicator import Alone
from distlp.linalg.tile import Tile
from distlp.messages.errors import InputError
from distlp.messages.progress import Meter
from distlp.runtime.shard import Shard
from distlp.storage.stores.location import Location
from distlp.system.memory import machine_limit

if TYPE_CHECKING:
    from distlp.methods.working_set.worker import WorkingSet

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class HostShare(NamedTuple):
    """What falls to one rank when its host's cores and memory are shared out."""

    host: str
    threads: int
    memory: int


class Team(Protocol):
    names: Sequence[str]
    """What to call each rank in a message."""

    def run_each(self, method: Callable[..., Answer], arguments: dict[int, tuple[Any, ...]]) -> list[Answer]:
        """Call a function on the shards of the given ranks, all at once, each with its own arguments."""

    def default_shares(self) -> list[HostShare]:
        """By rank."""

    def close(self) -> None: ...

    @property
    def size(self) -> int:
        return len(self.names)

    def run(
        self, method: Callable[Concatenate[Shard, Arguments], Answer], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> list[Answer]:
        """Call a function on every shard. The answers are in rank order."""
        return self.run_each(partial(method, **kwargs), dict.fromkeys(range(self.size), args))

    def on_tiles(
        self,
        function: Callable[Concatenate[Tile, Arguments], Answer],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Call a function on the tile that each shard is solving."""
        return self.run(Shard.on_tile, partial(function, **kwargs), args)

    def on_working_sets(
        self,
        function: Callable[Concatenate["WorkingSet", Arguments], Answer],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        return self.run(Shard.on_working_set, partial(function, **kwargs), args)

    def require_sight(self, file: Location, place: Location, remedy: str) -> None:
        """Raise unless every rank sees `file`, which lies in `place`."""
        for name, sees in zip(self.names, self.run(Shard.sees_file, file), strict=True):
            if not sees:
                raise InputError(f"{place}: worker {name} cannot see it; {remedy}")


class LocalTeam(Team):
    def __init__(self, meter: Meter) -> None:
        self.names = ["this process"]
        self._shard = Shard(Alone(), meter)

    def run_each(self, method: Callable[..., Answer], arguments: dict[int, tuple[Any, ...]]) -> list[Answer]:
        return [self._shard.call(method, args) for args in arguments.values()]

    def default_shares(self) -> list[HostShare]:
        return [HostShare("", usable_cores(), machine_limit())]

    def close(self) -> None:
        self._shard.close()
