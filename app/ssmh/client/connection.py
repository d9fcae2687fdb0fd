"""Requests to the service: its address and key, retries, and its errors as our exceptions.

All is written once, as coroutines. Those of a `BlockingConnection` never suspend, so `finish` runs
them to their end without an event loop.
"""

import os
import random
import re
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from itertools import repeat, takewhile
from pathlib import Path
from typing import Any, TypeVar, cast

import httpx
import orjson

from ssmh.errors import InvalidInput, SSMHError, Unavailable

Answer = TypeVar("Answer")
T = TypeVar("T")

FIRST_PAUSE_SECONDS = 0.25
LONGEST_PAUSE_SECONDS = 60

_CLASSES = {kind.status: kind for kind in SSMHError.__subclasses__()}
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Connection:
    """An HTTP client for one service, which retries what is safe to repeat."""

    _kind: Any = httpx.AsyncClient

    def __init__(self, url: str, key: str | None, timeout: float | None, retries: int) -> None:
        address = _checked_url(url)
        self.url = str(address).rstrip("/")
        self._key = _checked_key(key)
        self._retries = retries
        self._http = self._kind(
            base_url=address,
            headers={b"Authorization": b"Bearer " + os.fsencode(self._key)} if self._key else {},
            timeout=timeout,
            trust_env=address.host not in _LOOPBACK,  # A proxy cannot reach our loopback.
            verify=address.scheme == "https",  # Loading certificates is slow, and http needs none.
        )

    async def close(self) -> None:
        """Close the sockets that were kept open."""
        await self._http.aclose()

    async def sleep(self, seconds: float) -> None:
        """Wait."""
        import anyio

        await anyio.sleep(seconds)

    async def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        """Do work that reads files or encodes pictures, off the event loop."""
        from anyio import to_thread

        return await to_thread.run_sync(work, *arguments)

    def blocking(self, items: Iterable[T] | AsyncIterable[T]) -> Iterable[T]:
        """Return an iterable that `compute` can read, although `items` may be asynchronous."""
        if isinstance(items, Iterable):
            return items
        from anyio import from_thread

        rest, end = aiter(items), object()

        async def following() -> Any:
            return await anext(rest, end)

        return takewhile(lambda item: item is not end, map(from_thread.run, repeat(following)))

    async def _request(self, method: str, path: str, **request: Any) -> httpx.Response:
        return await self._http.request(method, path, **request)

    async def _save(self, method: str, path: str, into: Path, **request: Any) -> httpx.Response:
        async with self._http.stream(method, path, **request) as response:
            if not response.is_success:
                await response.aread()
            with into.open("wb") as file:
                async for chunk in response.aiter_bytes():
                    await self.compute(file.write, chunk)
        return response

    async def ask(self, shape: type[Answer], method: str, path: str, **request: Any) -> Answer:
        """Send a request, and return its JSON answer, which must have the keys of `shape`."""
        response = await self.send(method, path, **request)
        answer = _json_object(response)
        if not cast(Any, shape).__required_keys__ <= answer.keys():
            raise self.unexpected_answer(response)
        return cast(Answer, answer)

    async def send(
        self,
        method: str,
        path: str,
        *,
        repeatable: bool = True,
        retry: bool = True,
        **request: Any,
    ) -> httpx.Response:
        """Send a request, and return its response or raise its error.

        A passing failure is retried, unless `retry` is false. A request that is not `repeatable` is
        sent again only if it surely had no effect. With `into`, the body is written to that file.
        """
        attempt, in_doubt = 0, False
        fetch = self._save if "into" in request else self._request
        while True:
            pause = FIRST_PAUSE_SECONDS * 2 ** min(attempt, 5) * random.uniform(0.75, 1.25)
            try:
                response = await fetch(method, path, **request)
            except httpx.InvalidURL as fault:
                raise InvalidInput(
                    "invalid_url", f"{fault}. Send a shorter id or filter."
                ) from None
            except httpx.RequestError as fault:
                error = self._unreachable(fault)
                passing, refused = True, isinstance(fault, _NEVER_SENT)
            else:
                if response.is_success:
                    return response
                own = _own_error(response, self._key)
                error = own or self.unexpected_answer(response)
                if in_doubt and method == "DELETE" and error.code.startswith("unknown_"):
                    return httpx.Response(204)  # The attempt whose answer was lost deleted it.
                passing = response.status_code in (429, 502, 503, 504) and error.code != "no_model"
                refused = own is not None or response.status_code == 429
                pause = max(pause, _retry_after(response))
            worthwhile = passing and attempt < self._retries and pause <= LONGEST_PAUSE_SECONDS
            if not (retry and worthwhile and (repeatable or refused)):
                raise error
            attempt, in_doubt = attempt + 1, in_doubt or not refused
            await self.sleep(pause)

    def unexpected_answer(self, response: httpx.Response) -> SSMHError:
        """The error for a response that is not ssmh's.

        It does not quote the body, in which a proxy might echo the key.
        """
        return _CLASSES.get(response.status_code, SSMHError)(
            "unexpected_answer",
            f"{self.url} answered with status {response.status_code}, but not as ssmh does. "
            "Check the URL, its scheme and port, and any proxy in between.",
        )

    def _unreachable(self, fault: httpx.RequestError) -> SSMHError:
        if isinstance(fault, httpx.ReadTimeout | httpx.WriteTimeout):
            return Unavailable(
                "timeout",
                f"{self.url} did not answer within {self._http.timeout.read:g} seconds. "
                "Try again, or raise the client's timeout.",
            )
        # The text of a protocol error quotes the bytes, which might hold the key.
        cause = str(fault) if isinstance(fault, httpx.NetworkError) else ""
        return Unavailable(
            "unreachable",
            f"There is no answer from {self.url} ({cause or type(fault).__name__}). "
            "Check the URL, and that `ssmh serve` runs there.",
        )


class BlockingConnection(Connection):
    """Does each of the five kinds of waiting by blocking its thread."""

    _kind = httpx.Client

    async def close(self) -> None:
        self._http.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)

    async def _request(self, method: str, path: str, **request: Any) -> httpx.Response:
        return self._http.request(method, path, **request)

    async def _save(self, method: str, path: str, into: Path, **request: Any) -> httpx.Response:
        with self._http.stream(method, path, **request) as response, into.open("wb") as file:
            if not response.is_success:
                response.read()
            file.writelines(response.iter_bytes())
        return response


def finish(work: Awaitable[T]) -> T:
    """Run a coroutine that waits only through a `BlockingConnection`, and return its result."""
    try:
        next(work.__await__())
    except StopIteration as end:
        return end.value
    raise RuntimeError("A blocking call tried to wait for an event loop. Use AsyncClient.")


def _checked_url(url: str) -> httpx.URL:
    """Parse the service's URL. The error does not quote it, since it might hold a key."""
    with suppress(httpx.InvalidURL, ValueError):
        address = httpx.URL(url.strip())
        address.raw_host.decode().encode("idna")  # Fail here, not later when connecting.
        plain = not (address.userinfo or address.query or address.fragment)
        in_range = 0 <= (address.port or 0) < 1 << 16
        if address.scheme in ("http", "https") and address.host and plain and in_range:
            return address
    raise InvalidInput(
        "invalid_url",
        "The URL is not a service's address. Give the scheme, the host and the port, as in "
        "http://127.0.0.1:8000, with no password or query. A key belongs in SSMH_API_KEY.",
    )


def _checked_key(key: str | None) -> str:
    if key is None:
        keys = (os.environ.get(name, "").strip() for name in ("SSMH_API_KEY", "SSMH_READ_KEY"))
        key = next(filter(None, keys), "")
    if not key.strip().isprintable():
        raise InvalidInput(
            "invalid_key", "The key holds a line break or a control character. Copy it again."
        )
    return key.strip()


def _json_object(response: httpx.Response) -> dict[str, Any]:
    with suppress(orjson.JSONDecodeError):
        if isinstance(value := orjson.loads(response.content), dict):
            return value
    return {}


def _own_error(response: httpx.Response, key: str) -> SSMHError | None:
    match _json_object(response):
        case {"error": {"code": str(code), "message": str(message)}}:
            if key:  # Other services have errors of this shape too, and some quote the key.
                message = re.sub(rf"(?<!\w){re.escape(key)}(?!\w)", "***", message)
            return _CLASSES.get(response.status_code, SSMHError)(code, message)
    return None


def _retry_after(response: httpx.Response) -> float:
    """The seconds to wait, from a Retry-After header that holds either seconds or a date."""
    value = response.headers.get("retry-after", "0")
    with suppress(ValueError, OverflowError):
        if value.isdecimal():
            return float(value)
        return parsedate_to_datetime(value).timestamp() - time.time()
    return 0
