"""`World` on a Dask worker: it chooses each communicator's transport, and counts what goes over it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distlp.linalg.communicator import Communicator, SingleRank, Traffic
from distlp.options import Device
from distlp.runtime.settings import Settings
from distlp.runtime.transports.channels import Channels
from distlp.runtime.transports.dask_comms import DaskCommunicator
from distlp.runtime.transports.nccl import AbortFlag, NcclCommunicator


@dataclass(frozen=True)
class CountingCommunicator:
    transport: Communicator
    members: int
    traffic: Traffic

    def all_reduce(self, vector: Any, *, largest: bool = False) -> None:
        began = time.perf_counter()
        self.transport.all_reduce(vector, largest=largest)
        self.traffic.seconds += time.perf_counter() - began
        self.traffic.bytes_sent += 2 * vector.nbytes * (1 - 1 / self.members)


class DaskWorld:
    def __init__(self, channels: Channels, settings: Settings) -> None:
        self.rank, self.size = channels.rank, len(channels.addresses)
        self._channels, self._settings = channels, settings
        self.abort_flag, self.traffic = AbortFlag(), Traffic()
        channels.on_abort.append(self.abort_flag.set)

    def all_to_all(self, outgoing: Sequence[Any]) -> list[Any]:
        return self._channels.all_to_all(range(self.size), outgoing)

    def communicator(self, ranks: Sequence[int], device: Device) -> Communicator:
        if len(ranks) == 1:
            return SingleRank()
        return CountingCommunicator(self._join(ranks, device), len(ranks), self.traffic)

    def _join(self, ranks: Sequence[int], device: Device) -> Communicator:
        if device == Device.CUDA:
            return NcclCommunicator(self._channels, ranks, self.abort_flag)
        from distlp.runtime.transports.shared_memory import SharedMemoryCommunicator

        on_one_host = SharedMemoryCommunicator.join(self._channels, ranks) if self._settings.shared_memory else None
        return on_one_host or DaskCommunicator(self._channels, ranks)
