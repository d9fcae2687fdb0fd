"""The way in: which collection a request means, and whether its key, host and origin may ask."""

import hashlib
import hmac
import ipaddress
import re
from urllib.parse import unquote, urlsplit

from pydantic import SecretStr
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.context import Context, Service
from ssmh.api.responses import error_response
from ssmh.errors import Forbidden, SSMHError, Unauthorized, brief
from ssmh.service.collections.keys import KEY, Grant, grant_of
from ssmh.service.collections.registry import DEFAULT
from ssmh.settings import Settings

COLLECTIONS = "/v1/collections"
PROBES = ("/healthz", "/readyz")
EVERYTHING = Grant(None, read_only=False)
_INSIDE = re.compile(rf"{COLLECTIONS}/([^/]+)(?!/keys|/collections)(/.+)")
_PUBLIC = re.compile(r"/|/docs|/openapi\.json|/favicon\.ico|/static/.*")
_READING_POSTS = re.compile(r"/v1/(search|encode|annotate|items/count|items/download)/")


class Entrance:
    """Middleware that lets a request in, and keeps its collection open until the answer is sent.

    It runs before the router and denies by default, so a new route is protected from the start.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._api_key = _stored_digest(settings.api_key)
        self._read_key = _stored_digest(settings.read_key)
        self._hosts = {"localhost", *split_setting(settings.allowed_hosts)}
        self._origins = set(split_setting(settings.cors_origins))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        service: Service = scope["app"].state.service
        _settle_path(scope)
        try:
            grant = EVERYTHING if scope["path"] in PROBES else self._admit(scope)
            opened = await service.borrow(scope["ssmh.collection"])
        except SSMHError as error:
            return await error_response(scope, error)(scope, receive, send)
        try:
            scope["ssmh.context"] = Context(opened.catalog, *service.own(opened.catalog), grant)
            return await self._app(scope, receive, send)
        finally:
            service.collections.give_back(opened)

    def _admit(self, scope: Scope) -> Grant:
        """Return what the caller may do, or refuse the request."""
        headers = dict(scope["headers"])
        authorization = headers.get(b"authorization", b"")
        is_public = scope["method"] in ("GET", "HEAD") and _PUBLIC.fullmatch(scope["path"])
        is_guarded = self._api_key or self._read_key
        # A collection's key is held to its limits even by a service that asks for none.
        if not is_public and (is_guarded or KEY.search(authorization)):
            return self._check_key(scope, authorization)
        if not is_guarded:
            self._check_caller(scope, headers)
        return EVERYTHING

    def _check_key(self, scope: Scope, authorization: bytes) -> Grant:
        scheme, _, key = authorization.partition(b" ")
        if scheme.lower() != b"bearer" or not (grant := self._grant(scope, key.strip())):
            raise Unauthorized(
                "wrong_key" if key else "missing_key",
                "This service needs a valid key. Send it as 'Authorization: Bearer <key>'.",
            )
        _check_grant(grant, scope["method"], scope["path"], scope["ssmh.collection"])
        return grant

    def _grant(self, scope: Scope, key: bytes) -> Grant | None:
        # Digests all have one length, so the time taken does not reveal the key's length.
        given = hashlib.sha256(key).digest()
        writes, reads = (hmac.compare_digest(given, own) for own in (self._api_key, self._read_key))
        if writes or reads:
            return Grant(None, read_only=not writes)
        return grant_of(scope["app"].state.service.registry, key)

    def _check_caller(self, scope: Scope, headers: dict[bytes, bytes]) -> None:
        """Without a key, refuse the requests that other sites' pages make from a user's browser."""
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if not self._is_own(host):
            raise Forbidden(
                "wrong_host",
                f"The Host {brief(host)} is not known here. Use localhost, add the name to "
                "SSMH_ALLOWED_HOSTS, or set SSMH_API_KEY.",
            )
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin:
            welcome = origin.partition("://")[2] == host or bool({origin, "*"} & self._origins)
        else:  # Browsers send no Origin for an <img> or a <script>.
            foreign = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
            welcome = not foreign or bool(_PUBLIC.fullmatch(scope["path"]))
        if not welcome:
            raise Forbidden(
                "wrong_origin",
                f"A page from {brief(origin or 'another site')} may not call this service. "
                "Add its origin to SSMH_CORS_ORIGINS.",
            )

    def _is_own(self, host: str) -> bool:
        if host.startswith("127.0.0.1:") and host[10:].isdigit():
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            # DNS rebinding needs a host name, so any IP address is safe to accept.
            return name in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def _settle_path(scope: Scope) -> None:
    """Settle, before all else, which route and which collection a path means.

    `/v1/collections/shop/stats` becomes `/v1/stats`, so each route is written once. An item's path
    stays percent-encoded, or a request for the id "a/similar" would search with the item "a".
    """
    raw = scope["raw_path"].decode(errors="replace")
    scope["ssmh.collection"], scope["ssmh.prefix"] = DEFAULT, "/v1"
    if inside := _INSIDE.fullmatch(raw):
        scope["ssmh.collection"], scope["ssmh.prefix"] = unquote(inside[1]), raw[: inside.end(1)]
        scope["path"] = unquote(raw := f"/v1{inside[2]}")
    if raw.startswith("/v1/items/"):
        scope["path"] = raw


def _check_grant(grant: Grant, method: str, path: str, collection: str) -> None:
    is_get, is_managing = method in ("GET", "HEAD"), path.startswith(COLLECTIONS)
    if own := grant.collection:
        looks_at_own = is_get and path in (COLLECTIONS, f"{COLLECTIONS}/{own}")
        if not (looks_at_own if is_managing else path.startswith("/v1/") and collection == own):
            raise Forbidden(  # The same whether or not another collection exists.
                "wrong_collection",
                f"This key only searches and changes what is under {COLLECTIONS}/{own}/. "
                "For all else, use SSMH_API_KEY.",
            )
    reads = is_get or (method == "POST" and _READING_POSTS.match(f"{path}/"))
    if grant.read_only and (not reads or (is_managing and path.count("/") > 3)):
        raise Forbidden("read_only_key", "This key only searches and reads. Use SSMH_API_KEY.")


def split_setting(setting: str) -> list[str]:
    """The entries of a list of hosts or origins, in lower case and with no closing slash."""
    return [entry.rstrip("/") for entry in setting.lower().replace(",", " ").split()]


def _stored_digest(key: SecretStr | None) -> bytes:
    return hashlib.sha256(key.get_secret_value().encode()).digest() if key else b""
