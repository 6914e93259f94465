"""Connecting to a server securely, and saying why that failed. Nothing here reads or writes a tag."""

from __future__ import annotations

import asyncio
import logging
import os
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar, cast, get_args
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies

from loopmonitor import InputError, LoopMonitorError, Source, SourceError
from loopmonitor_opcua._certificates import check_server, client_identity
from loopmonitor_opcua._settings import OpcUaSettings, Policy

T = TypeVar("T")

FAILURES = (OSError, ua.UaError, LoopMonitorError)
"""What talking to a server may raise; `explain` makes each fit to show."""

# asyncua logs tracebacks for what we report in one line, and at DEBUG it logs the login request whole.
_asyncua_log = logging.getLogger("asyncua")
_asyncua_log.addHandler(logging.NullHandler())
_asyncua_log.setLevel(_asyncua_log.level or logging.WARNING)

_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_PASSING = {
    "BadCommunicationError", "BadConnectionClosed", "BadNoCommunication", "BadNoContinuationPoints",
    "BadResourceUnavailable", "BadSecureChannelClosed", "BadSecureChannelIdInvalid", "BadServerHalted",
    "BadServerNotConnected", "BadSessionClosed", "BadSessionIdInvalid", "BadShutdown", "BadTcpServerTooBusy",
    "BadTimeout", "BadTooManySessions",
}  # fmt: skip
_TRUST_US = "the server does not trust our certificate; move it to the server's trusted list"
_LOGIN = "the server refused the login; check `username` and `password`"
_ADVICE = {
    "BadCertificateUntrusted": _TRUST_US,
    "BadSecurityChecksFailed": _TRUST_US,
    "BadIdentityTokenInvalid": _LOGIN,
    "BadIdentityTokenRejected": _LOGIN,
    "BadUserAccessDenied": _LOGIN,
}


def settings_of(source: Source) -> OpcUaSettings:
    return cast(OpcUaSettings, source.settings)


async def connect(source: Source) -> Client:
    """A client with an open session, secured as the source's settings say. Raises one of `FAILURES`."""
    settings = settings_of(source)
    secure = settings.protection != "none"
    identity = client_identity(settings, source.folder) if secure else None
    endpoint = _choose(await _client(settings).connect_and_get_server_endpoints(), settings)
    client = _client(settings)
    if identity:
        certificate, key, client.application_uri = identity
        host = urlsplit(settings.address).hostname or ""
        await client.set_security(
            _policies(settings)[endpoint.SecurityPolicyUri],
            certificate,
            key,
            server_certificate=check_server(endpoint.ServerCertificate or b"", host, settings, source.folder),
            mode=endpoint.SecurityMode,
        )
    user, password = settings.login
    if password and settings.protection != "sign_and_encrypt" and not settings.allow_plain_password:
        raise SourceError(
            "the password was not sent, since only sign_and_encrypt with a trusted server keeps it safe. "
            "Set that up, or accept the risk with allow_plain_password = true"
        )
    if user:
        client.set_user(user)
        client.set_password(password)
    try:
        await client.connect()
    except AssertionError:  # asyncua's way with a fault in answer to OpenSecureChannel
        raise SourceError(f"no secure channel was opened; most likely {_TRUST_US}") from None
    return client


async def disconnect(client: Client) -> None:
    """Close the session if the server still listens, and the socket in any case."""
    with suppress(*FAILURES):
        await asyncio.wait_for(client.disconnect(), 2)
    client.disconnect_socket()


class _Client(Client):  # type: ignore[misc]
    async def send_hello(self) -> None:
        # As a port forwarder does when the server behind it is down. asyncua would wait out its timeout.
        if self.uaclient.protocol is None or self.uaclient.protocol.is_closed:
            raise ConnectionError("the connection was closed at once")
        await super().send_hello()


def _client(settings: OpcUaSettings) -> Client:
    # The watchdog's probe times out after its own interval, so a short one would drop a busy server.
    client = _Client(settings.address, timeout=settings.timeout_s, watchdog_intervall=settings.timeout_s)
    client.name = client.description = "loopmonitor"
    client.application_uri = "urn:loopmonitor:client"
    # A controller has only a few sessions to give, and a lost one is held until it times out.
    client.session_timeout = int(1000 * max(60, 4 * settings.timeout_s))
    return client


def _policies(settings: OpcUaSettings) -> dict[str, Any]:
    """The acceptable policies by URI, strongest first."""
    names = [settings.policy] if settings.policy else get_args(Policy)
    classes = [
        getattr(security_policies, f"SecurityPolicy{name}")
        for name in (["None"] if settings.protection == "none" else names)
    ]
    return {policy.URI: policy for policy in classes}


def _choose(endpoints: list[Any], settings: OpcUaSettings) -> Any:
    for uri in _policies(settings):
        for endpoint in endpoints:
            if (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (uri, _MODES[settings.protection]):
                return endpoint
    words = {mode: word for word, mode in _MODES.items()}
    offers = {
        f"{words.get(e.SecurityMode)} ({str(e.SecurityPolicyUri).rpartition('#')[2]})" for e in endpoints
    }
    advice = "; `loopmonitor opcua certificate` starts the setup" if settings.protection == "none" else ""
    raise SourceError(
        f"the server does not offer security = {settings.protection!r} with "
        f"{settings.policy or 'a policy that we accept'}, "
        f"only {', '.join(sorted(offers)) or 'nothing'}{advice}"
    )


def status_name(error: BaseException) -> str:
    """The OPC UA status that an error carries, such as `BadTimeout`; empty if it has none."""
    return str(ua.StatusCode(error.code).name) if isinstance(error, ua.UaStatusCodeError) else ""


def may_pass(error: BaseException) -> bool:
    """Whether a new connection might mend it. A refused login is not tried again, lest it lock the user."""
    return isinstance(error, OSError) or status_name(error) in _PASSING


def explain(source: Source, error: BaseException) -> LoopMonitorError:
    """An error that names the source and the cause, and holds no password."""
    settings = settings_of(source)
    if isinstance(error, TimeoutError):
        cause = f"no answer within {settings.timeout_s:g} s"
    elif status := status_name(error):
        cause = f"{_ADVICE.get(status, 'the server refused the request')} ({status})"
    elif isinstance(error, OSError) and error.errno and not isinstance(error, socket.gaierror):
        cause = os.strerror(error.errno)
    else:
        cause = str(error) or type(error).__name__
    if len(password := settings.login[1]) > 3:
        cause = cause.replace(password, "***")
    kind = InputError if isinstance(error, InputError) else SourceError
    return kind(f"Source {source.name} ({settings.address}): {cause}")


class Session:
    """A connection for code that is not asynchronous. It opens on first use, and again after a failure.

    Its event loop has a thread of its own, which keeps the session alive between calls and works in a
    notebook, where another loop is running.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._client: Client | None = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="opcua", daemon=True)
        self._thread.start()

    def run(self, work: Callable[[Client], Awaitable[T]], *, retries: int | None = None) -> T:
        """The result of `work(client)`, or an error from `explain`.

        After a lost connection `work` starts again from its beginning, up to the source's `retries`.
        Whatever must not happen twice passes `retries=0`.
        """
        retries = settings_of(self.source).retries if retries is None else retries
        attempt = 0
        while True:
            try:
                return self._wait(self._attempt(work))
            except FAILURES as error:
                if attempt == retries or not may_pass(error):
                    raise explain(self.source, error) from None
            time.sleep(min(0.25 * 4**attempt, 10))
            attempt += 1

    async def _attempt(self, work: Callable[[Client], Awaitable[T]]) -> T:
        try:
            self._client = self._client or await connect(self.source)
            return await work(self._client)
        except FAILURES as error:
            if may_pass(error):
                await self._drop()
            raise

    async def _drop(self) -> None:
        client, self._client = self._client, None
        if client:
            await disconnect(client)

    async def _finish(self) -> None:
        await self._drop()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def _wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(0.5):  # on Windows an endless wait cannot be interrupted
                pass
            if future.cancelled():  # as asyncua does to a request whose socket has closed
                raise ConnectionError("the connection was lost")
            return future.result()
        finally:
            future.cancel()

    def close(self) -> None:
        if not self._loop.is_closed():
            self._wait(self._finish())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
