"""What each rank may use: threads, memory and scratch. What cannot work is refused before loading starts."""

from collections import Counter
from dataclasses import dataclass

from distlp.messages.errors import InputError
from distlp.partition.footprint import StorageTraits
from distlp.partition.memory_plan import DeviceMemory, MemoryPlan, plan_memory
from distlp.partition.sizes import Partition
from distlp.runtime.executor import Executor
from distlp.runtime.shard import Shard
from distlp.storage.scratch import remove_abandoned, require_scratch

DELIVERED_FRACTION = 0.125
"""The fraction of a rank's memory that the pieces sent to it may take while they wait for loading."""


@dataclass(frozen=True)
class Resources:
    """Each rank's threads and bytes."""

    threads: list[int]
    memory: list[int]

    @classmethod
    def of(cls, executor: Executor, threads: int | None, memory_limit: int | None) -> "Resources":
        defaults = executor.default_resources()
        return cls(
            [threads or default.threads for default in defaults],
            [memory_limit or default.memory for default in defaults],
        )

    def memory_plans(
        self,
        partition: Partition,
        traits: StorageTraits,
        delivered: float,
        gpus: list[DeviceMemory] | None = None,
        *,
        is_copied: bool = False,
    ) -> list[MemoryPlan]:
        """`delivered` is the bytes that were sent to each rank."""
        held = [min(delivered, DELIVERED_FRACTION * limit) for limit in self.memory]
        return plan_memory(partition, traits, self.threads, self.memory, held, gpus, is_copied)


def prepare_scratch(executor: Executor, folder: str | None, byte_counts: list[int]) -> None:
    """Clear away what killed runs left, and check for the space that the ranks of each host need together."""
    hosts, needs = [default.host for default in executor.default_resources()], Counter[str]()
    for host, byte_count in zip(hosts, byte_counts, strict=True):
        needs[host] += byte_count
    problems = executor.call(_prepare_scratch, {rank: (folder, needs[host]) for rank, host in enumerate(hosts)})
    for name, problem in zip(executor.names, problems, strict=True):
        if problem:
            raise InputError(problem if executor.size == 1 else f"on worker {name}, {problem}")


def _prepare_scratch(shard: Shard, folder: str | None, byte_count: int) -> str | None:
    remove_abandoned(folder)
    try:
        require_scratch(folder, byte_count)
    except InputError as error:
        return str(error)
    return None
