"""How the coordinator runs a function on every rank. A single process is one rank."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

from distlp.kernels.devices import usable_cores
from distlp.linalg.communicator import SingleRank
from distlp.linalg.tile import Tile
from distlp.messages.errors import InputError
from distlp.messages.progress import Meter
from distlp.runtime.shard import Shard
from distlp.storage.stores.location import Location
from distlp.system.memory import machine_limit

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class RankResources(NamedTuple):
    """What falls to one rank when its host's cores and memory are divided."""

    host: str
    threads: int
    memory: int


class Executor(Protocol):
    is_local: ClassVar[bool] = False
    """Whether the only rank is the caller's own process."""
    names: Sequence[str]
    """What to call each rank in a message."""

    def run_each(
        self, function: Callable[..., Answer], arguments: dict[int, tuple[Any, ...]], *, on_tiles: bool = False
    ) -> list[Answer]:
        """Call a function on the shards or tiles of the given ranks, all at once, each with its own arguments."""

    def default_resources(self) -> list[RankResources]:
        """What each rank may use unless the options say otherwise."""

    def close(self) -> None: ...

    @property
    def size(self) -> int:
        return len(self.names)

    def run(
        self,
        function: Callable[Concatenate[Shard, Arguments], Answer],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Call a function on every shard. The answers are in rank order."""
        return self.run_each(partial(function, **kwargs), dict.fromkeys(range(self.size), args))

    def on_tiles(
        self,
        function: Callable[Concatenate[Tile, Arguments], Answer],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Call a function on the tile that each shard is solving."""
        return self.run_each(partial(function, **kwargs), dict.fromkeys(range(self.size), args), on_tiles=True)

    def require_visible(self, file: Location, place: Location, remedy: str) -> None:
        """Raise unless every rank sees `file`, which lies in `place`."""
        for name, sees in zip(self.names, self.run(Shard.sees_file, file), strict=True):
            if not sees:
                raise InputError(f"{place}: worker {name} cannot see it; {remedy}")


class LocalExecutor(Executor):
    is_local = True

    def __init__(self, meter: Meter) -> None:
        self.names = ["this process"]
        self._shard = Shard(SingleRank(), meter)

    def run_each(
        self, function: Callable[..., Answer], arguments: dict[int, tuple[Any, ...]], *, on_tiles: bool = False
    ) -> list[Answer]:
        return [self._shard.call(function, args, on_tile=on_tiles) for args in arguments.values()]

    def default_resources(self) -> list[RankResources]:
        return [RankResources("", usable_cores(), machine_limit())]

    def close(self) -> None:
        self._shard.close()
