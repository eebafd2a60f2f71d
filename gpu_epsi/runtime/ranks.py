"""Several processes under an MPI launcher, or one process without."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpu_epsi.backends import host
from gpu_epsi.errors import EpsiError, Stopped, describe, import_extra
from gpu_epsi.runtime.launcher import launched

T = TypeVar("T")
MODULES = ("mpi4py.MPI", "mpi4py.util.pkl5")


class Ranks:
    """One process, until `join` finds others."""

    rank, size = 0, 1
    _world: Any = None

    def join(self, job: str) -> "Ranks":
        """Every task of the launcher calls this. Those that have the same `job` become its ranks."""
        expected = launched().size
        if expected > 1:
            mpi, large = (import_extra(name, "mpi", f"Running as {expected} processes") for name in MODULES)
            everyone = mpi.COMM_WORLD
            if everyone.size != expected:
                raise EpsiError(
                    f"The launcher started {expected} processes but MPI sees {everyone.size}: "
                    "use the launcher of mpi4py's MPI library."
                )
            machine, cores = everyone.Split_type(mpi.COMM_TYPE_SHARED), host.usable_cores()
            on_my_cores = sum(bool(cores & theirs) for theirs in machine.allgather(cores))
            host.share_with(machine.size, machine.rank, on_my_cores)
            # Before MPI 4, a plain message ends at 2 GiB.
            self._world = large.Intracomm(everyone.Split(everyone.allgather(job).index(job), everyone.rank))
            self.rank, self.size = self._world.rank, self._world.size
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
