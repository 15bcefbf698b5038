"""Settings that belong to a cluster, not to a solve. They come from Dask's configuration, under `distlp`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    worker_timeout: float
    """Seconds of silence after which a worker counts as lost."""
    replacement_timeout: float
    """Seconds to wait for others to take the place of lost workers."""
    shared_memory: bool
    """Whether workers on one host all-reduce through memory, or through Dask's comms like all others."""

    @classmethod
    def from_dask(cls) -> Settings:
        import dask
        from dask.utils import parse_timedelta

        return cls(
            worker_timeout=parse_timedelta(dask.config.get("distlp.worker-timeout", "60s")),
            replacement_timeout=parse_timedelta(dask.config.get("distlp.replacement-timeout", "30s")),
            shared_memory=bool(dask.config.get("distlp.shared-memory", True)),
        )

    @property
    def lease(self) -> float:
        """Seconds of silence after which a worker takes the client for dead and frees its shard."""
        return 2 * self.worker_timeout
