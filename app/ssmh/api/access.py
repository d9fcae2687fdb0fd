"""Who may do what. It stands before the router and denies by default, so a new route is closed."""

import hashlib
import hmac
import ipaddress
import re
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.responses import refusal
from ssmh.errors import Forbidden, SSMHError, Unauthorized, brief
from ssmh.settings import Settings

PROBES = ("/healthz", "/readyz")
_PUBLIC = re.compile(r"/|/docs|/openapi\.json|/favicon\.ico|/static/.*")
_READING_POSTS = ("/v1/search/", "/v1/encode/", "/v1/annotate/")
_WRITABLE = "ssmh.writable"


def is_writable(scope: Scope) -> bool:
    """Whether the caller of a request that was let in may also make changes."""
    return bool(scope.get(_WRITABLE, True))


class Access:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._api_key = _stored_digest(settings.api_key)
        self._read_key = _stored_digest(settings.read_key)
        self._hosts = {"localhost", *listed(settings.allowed_hosts)}
        self._origins = set(listed(settings.cors_origins))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"] not in PROBES:
            check = self._check_key if self._api_key or self._read_key else self._check_caller
            if error := check(scope, dict(scope["headers"])):
                app = refusal(scope, error)
        await app(scope, receive, send)

    def _check_key(self, scope: Scope, headers: dict[bytes, bytes]) -> SSMHError | None:
        method, path = scope["method"], scope["path"]
        if method in ("GET", "HEAD") and _PUBLIC.fullmatch(path):
            return None
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        # Digests have one length, so the comparison's time does not tell the key's.
        given = hashlib.sha256(key.strip()).digest()
        writes, reads = (hmac.compare_digest(given, own) for own in (self._api_key, self._read_key))
        if scheme.lower() != b"bearer" or not (writes or reads):
            return Unauthorized(
                "wrong_key" if key else "missing_key",
                "This service needs a valid key. Send it as 'Authorization: Bearer <key>'.",
            )
        scope[_WRITABLE] = writes
        if (
            writes
            or method in ("GET", "HEAD")
            or (method == "POST" and path.startswith(_READING_POSTS))
        ):
            return None
        return Forbidden("read_only_key", "This key only searches and reads. Use SSMH_API_KEY.")

    def _check_caller(self, scope: Scope, headers: dict[bytes, bytes]) -> SSMHError | None:
        """With no key, keep out the pages that a user's browser runs for other sites."""
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if not self._is_own(host):
            return Forbidden(
                "wrong_host",
                f"The Host {brief(host)} is not known here. Use localhost, add the name to "
                "SSMH_ALLOWED_HOSTS, or set SSMH_API_KEY.",
            )
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin:
            welcome = origin.partition("://")[2] == host or bool({origin, "*"} & self._origins)
        else:  # A picture or a script tag sends no Origin.
            foreign = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
            welcome = not foreign or bool(_PUBLIC.fullmatch(scope["path"]))
        if welcome:
            return None
        return Forbidden(
            "wrong_origin",
            f"A page from {brief(origin or 'another site')} may not call this service. "
            "Add its origin to SSMH_CORS_ORIGINS.",
        )

    def _is_own(self, host: str) -> bool:
        if host.startswith("127.0.0.1:") and host[10:].isdigit():
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            # Only a name can be rebound to this machine by another site, so any address will do.
            return name in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def listed(setting: str) -> list[str]:
    return [entry.rstrip("/") for entry in setting.lower().replace(",", " ").split()]


def _stored_digest(key: SecretStr | None) -> bytes:
    return hashlib.sha256(key.get_secret_value().encode()).digest() if key else b""
