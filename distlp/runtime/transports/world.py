"""`Peers` on a Dask worker: it chooses each group's transport, and counts what goes over it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distlp.linalg.communicator import Alone, Group, Traffic
from distlp.options import Device
from distlp.runtime.settings import Settings
from distlp.runtime.transports.channels import Mesh
from distlp.runtime.transports.dask_comms import CommsGroup
from distlp.runtime.transports.nccl import Fuse, NcclGroup


@dataclass(frozen=True)
class CountedGroup:
    transport: Group
    members: int
    traffic: Traffic

    def all_reduce(self, vector: Any, *, largest: bool = False) -> None:
        began = time.perf_counter()
        self.transport.all_reduce(vector, largest=largest)
        self.traffic.seconds += time.perf_counter() - began
        self.traffic.bytes_sent += 2 * vector.nbytes * (1 - 1 / self.members)


class WorkerPeers:
    def __init__(self, mesh: Mesh, settings: Settings) -> None:
        self.rank, self.size = mesh.rank, len(mesh.addresses)
        self._mesh, self._settings = mesh, settings
        self.fuse, self.traffic = Fuse(), Traffic()
        mesh.on_abort.append(self.fuse.blow)

    def exchange(self, outgoing: Sequence[Any]) -> list[Any]:
        return self._mesh.exchange(range(self.size), outgoing)

    def group(self, ranks: Sequence[int], device: Device) -> Group:
        return Alone() if len(ranks) == 1 else CountedGroup(self._join(ranks, device), len(ranks), self.traffic)

    def _join(self, ranks: Sequence[int], device: Device) -> Group:
        if device == Device.CUDA:
            return NcclGroup(self._mesh, ranks, self.fuse)
        from distlp.runtime.transports.shared_memory import MemoryGroup

        on_one_host = MemoryGroup.join(self._mesh, ranks) if self._settings.shared_memory else None
        return on_one_host or CommsGroup(self._mesh, ranks)
