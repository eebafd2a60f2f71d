"""Several processes under an MPI launcher, or one process without."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpu_epsi.backends import host
from gpu_epsi.errors import EpsiError, Stopped, describe, import_extra
from gpu_epsi.runtime.launcher import launched

T = TypeVar("T")


class Ranks:
    """One process, until `join` finds others."""

    rank, size, local_rank = 0, 1, 0
    _world: Any = None

    def join(self) -> "Ranks":
        expected = launched()[1]
        if expected > 1:
            mpi = import_extra("mpi4py.MPI", "mpi", f"Running as {expected} processes")
            large = import_extra("mpi4py.util.pkl5", "mpi", f"Running as {expected} processes")
            self._world = large.Intracomm(mpi.COMM_WORLD)  # before MPI 4, a plain message ends at 2 GiB
            self.rank, self.size = self._world.rank, self._world.size
            if self.size != expected:
                raise EpsiError(
                    f"The launcher started {expected} processes but MPI sees {self.size}: "
                    "use the launcher of mpi4py's MPI library."
                )
            machine = self._world.Split_type(mpi.COMM_TYPE_SHARED)
            self.local_rank = machine.rank
            host.share_with(machine.size)
        return self

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank and give all the results to all. If it fails on one, it fails on all."""
        if self._world is None:
            return [work()]
        result = None
        failure: BaseException | None = None
        try:
            result = work()
        except Stopped as stop:
            failure = stop
        except KeyboardInterrupt:
            failure = Stopped(2)
        except Exception as error:  # whatever it is, the other ranks must hear of it or they wait for ever
            failure = EpsiError(
                describe(error) if isinstance(error, EpsiError) else f"Rank {self.rank}: {describe(error)}"
            )
        outcomes = self._world.allgather((result, failure))
        for _, failure in outcomes:
            if failure:
                raise failure
        return [result for result, _ in outcomes]

    def on_each(self, work: Callable[[], T]) -> T:
        """As `gather`, for results that stay with their ranks."""
        own: list[T] = []
        self.gather(lambda: own.append(work()))
        return own[0]

    def on_first(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone and give its result to all."""
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return results[0]
