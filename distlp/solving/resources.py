"""What each rank may use: threads, memory and scratch. What cannot work is refused before loading starts."""

from collections import Counter
from dataclasses import dataclass

from distlp.messages.errors import InputError
from distlp.options import Options
from distlp.partition.footprint import Variety
from distlp.partition.grid import Plan
from distlp.partition.memory_plan import Allotment, DeviceRoom, allot
from distlp.runtime.executor import Team
from distlp.runtime.shard import Shard
from distlp.storage.scratch import remove_abandoned, require_scratch

DELIVERED_SHARE = 0.125
"""Of the limit: what pieces that were sent to a rank may take while they wait for loading."""


@dataclass(frozen=True)
class Resources:
    """By rank."""

    threads: list[int]
    memory: list[int]

    @classmethod
    def of(cls, team: Team, options: Options) -> "Resources":
        shares = team.default_shares()
        return cls(
            [options.threads or share.threads for share in shares],
            [options.memory_limit or share.memory for share in shares],
        )

    def allotments(
        self, plan: Plan, variety: Variety, delivered: float, gpus: list[DeviceRoom] | None = None
    ) -> list[Allotment]:
        """`delivered` is the bytes that were sent to each rank."""
        held = [min(delivered, DELIVERED_SHARE * limit) for limit in self.memory]
        return allot(plan, variety, self.threads, self.memory, held, gpus)


def prepare_scratch(team: Team, folder: str | None, byte_counts: list[int]) -> None:
    """Clear away what killed runs left, and check for the space that the ranks of each host need together."""
    hosts, needs = [share.host for share in team.default_shares()], Counter[str]()
    for host, byte_count in zip(hosts, byte_counts, strict=True):
        needs[host] += byte_count
    problems = team.run_each(_prepare_scratch, {rank: (folder, needs[host]) for rank, host in enumerate(hosts)})
    for name, problem in zip(team.names, problems, strict=True):
        if problem:
            raise InputError(problem if team.size == 1 else f"on worker {name}, {problem}")


def _prepare_scratch(shard: Shard, folder: str | None, byte_count: int) -> str | None:
    remove_abandoned(folder)
    try:
        require_scratch(folder, byte_count)
    except InputError as error:
        return str(error)
    return None
