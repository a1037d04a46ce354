"""A Dask cluster, behind the same interface as the pool. Scheduling and retries are Dask's."""

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar
from urllib.parse import urlsplit

from opsbus.errors import InputError, ServiceError
from opsbus.grid.network import Network
from opsbus.runtime.guard import is_loopback
from opsbus.runtime.settings import Settings

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

CONNECT_S, FIRST_WORKER_S = 5, 60


class Cluster(Executor):
    def __init__(self, network: Network, settings: Settings) -> None:
        if not find_spec("distributed"):
            raise InputError(
                "--cluster needs Dask: install opsbus with its extra, as opsbus[cluster]"
            )
        self._network, self._settings, self._address = network, settings, _checked(settings)
        self._name, self._connecting = f"opsbus-{uuid.uuid4().hex}", threading.Lock()
        self._client: Any = None

    def _connected(self) -> Any:
        """Again, if the scheduler has been away."""
        from distributed import Client

        from opsbus.runtime.cluster_worker import Resident

        with self._connecting:
            if not self._client or self._client.status != "running":
                self._close()
                try:
                    client = Client(
                        self._address,
                        timeout=CONNECT_S,
                        set_as_default=False,
                        security=self._security(),
                    )
                except (OSError, RuntimeError) as error:
                    raise ServiceError(
                        f"cannot reach Dask at {self._address} (--cluster): {error}"
                    ) from None
                self._client = client
                client.register_plugin(Resident(self._network, version("opsbus")), name=self._name)
            return self._client

    def _security(self) -> Any:
        from distributed import Security

        given = self._settings
        if not self._address.startswith("tls://"):
            return None
        return Security(
            tls_ca_file=given.cluster_ca,
            tls_client_cert=given.cluster_cert,
            tls_client_key=given.cluster_key,
            require_encryption=True,
        )

    def submit(
        self, fn: Callable[Arguments, Answer], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Answer]:
        from opsbus.runtime.cluster_worker import run_job

        # In a partial, Dask does not search the arguments for tasks of its own.
        job = partial(run_job, partial(fn, *args, **kwargs))
        remote, answer = (
            self._connected().submit(job, key=f"opsbus-{uuid.uuid4().hex}"),
            Future[Answer](),
        )
        remote.add_done_callback(partial(_settle, answer))
        answer.add_done_callback(lambda _: remote.release())
        return answer

    def wait_until_ready(self) -> None:
        try:
            self._connected().wait_for_workers(1, FIRST_WORKER_S)
        except TimeoutError:
            raise ServiceError(f"the Dask cluster at {self._address} has no workers") from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        with self._connecting:
            self._close()

    def _close(self) -> None:
        if client := self._client:
            self._client = None
            with suppress(Exception):  # whatever state the scheduler is in
                if client.status == "running":
                    client.unregister_worker_plugin(self._name)
            client.close(CONNECT_S)


def _settle(answer: Future[Any], remote: Any) -> None:
    with suppress(InvalidStateError):
        try:
            answer.set_result(remote.result())
        except InvalidStateError:
            raise
        except Exception as error:
            is_dasks = type(error).__module__.startswith(("distributed", "concurrent"))
            answer.set_exception(
                BrokenExecutor(f"Dask lost the job: {error}") if is_dasks else error
            )


def _checked(settings: Settings) -> str:
    """Dask runs what it is sent, so anywhere but on loopback both ends must prove who they are."""
    address = settings.cluster or ""
    address = address if "://" in address else f"tcp://{address}"
    try:
        is_local = is_loopback(urlsplit(address).hostname or "")
    except ValueError:
        is_local = False
    has_files = settings.cluster_ca and settings.cluster_cert
    if not (has_files if address.startswith("tls://") else is_local):
        raise InputError(
            "a cluster on another machine needs a tls:// address, and the settings cluster_ca, "
            "cluster_cert and cluster_key"
        )
    return address
