"""Choosing the device on which the ranks compute, and making sure that they can."""

import logging
import math

import numpy as np

from distlp.kernels.devices import Gpu, NoGpu, find_gpu, obstacle_to_cuda
from distlp.messages.errors import ClusterError, InputError
from distlp.options import Device, DeviceChoice
from distlp.partition.footprint import StorageTraits
from distlp.partition.histogram import Histogram
from distlp.partition.memory_plan import DeviceMemory, least_panel_bytes
from distlp.partition.sizes import Partition
from distlp.runtime.executor import Executor
from distlp.runtime.shard import Shard
from distlp.system.memory import format_bytes

logger = logging.getLogger(__name__)


def choose_device(executor: Executor, requested: DeviceChoice) -> Device:
    if requested == "cpu":
        return Device.CPU
    gpus = executor.run(_find_gpu)
    usable = [gpu for gpu in gpus if isinstance(gpu, Gpu)]
    if obstacle := obstacle_to_cuda(executor.names, gpus):
        if requested == "cuda":
            raise InputError(f"device cuda cannot be used: {obstacle}; see `distlp doctor`, or choose device cpu")
        logger.log(logging.WARNING if usable else logging.INFO, "computing on the CPU: %s", obstacle)
        return Device.CPU
    logger.info("computing on %d x %s", executor.size, ", ".join(sorted({gpu.name for gpu in usable})))
    for name, fault in zip(executor.names, executor.run(_kernel_fault), strict=True):
        if fault:
            raise ClusterError(f"on {name}, {fault}; run `distlp doctor`, or choose device cpu")
    return Device.CUDA


def free_device_bytes(executor: Executor, device: Device) -> float:
    """What the fullest GPU has for our arrays. A CPU sets no bound of its own."""
    if device != Device.CUDA:
        return math.inf
    from distlp.partition.gpu_footprint import RESERVE_BYTES

    return min(gpu.free_bytes if isinstance(gpu, Gpu) else 0 for gpu in executor.run(_find_gpu)) - RESERVE_BYTES


def device_memories(
    executor: Executor, device: Device, partition: Partition, histogram: Histogram, traits: StorageTraits
) -> list[DeviceMemory] | None:
    """Each rank's GPU memory, if it has a GPU. A partition that does not fit even when streamed is refused."""
    if device != Device.CUDA:
        return None
    from distlp.partition.gpu_footprint import MOST_GPUS, RESERVE_BYTES, gpu_bytes, gpus_needed, unstreamed_bytes

    free = np.array([gpu.free_bytes if isinstance(gpu, Gpu) else 0 for gpu in executor.run(_find_gpu)])
    needed = gpu_bytes(partition, traits) + RESERVE_BYTES
    for_panels = free - RESERVE_BYTES - unstreamed_bytes(partition, traits)
    if (needed > free).any():
        rank, count = int((needed - free).argmax()), gpus_needed(histogram, partition, int(free.min()), traits)
        remedy = f"{count} such GPUs would hold it" if count else f"not even {MOST_GPUS} such GPUs are sure to hold it"
        need = (
            f"the tile of {executor.names[rank]} needs {format_bytes(needed[rank])} "
            f"and its GPU has {format_bytes(free[rank])} free; {remedy}"
        )
        if (for_panels < least_panel_bytes(partition)).any():
            raise InputError(f"the problem does not fit: {need}")
        logger.warning("streaming through the GPUs, which is far slower: %s", need)
    return [
        DeviceMemory(bool(fits), int(available)) for fits, available in zip(needed <= free, for_panels, strict=True)
    ]


def _find_gpu(shard: Shard) -> Gpu | NoGpu:
    return find_gpu(with_nccl=shard.world.size > 1)


def _kernel_fault(shard: Shard) -> str | None:
    from distlp.kernels.cuda.comparison import BRIEF, compare

    return compare(BRIEF)[1]
