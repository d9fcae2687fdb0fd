"""Who may do what: keys, host names and origins."""

import hashlib
import hmac
import ipaddress
import re
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.responses import error_response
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
    """Middleware that refuses the requests that a caller may not make.

    It runs before the router and denies by default, so a new route is protected from the start.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._api_key = _stored_digest(settings.api_key)
        self._read_key = _stored_digest(settings.read_key)
        self._hosts = {"localhost", *split_setting(settings.allowed_hosts)}
        self._origins = set(split_setting(settings.cors_origins))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"] not in PROBES:
            check = self._check_key if self._api_key or self._read_key else self._check_caller
            if error := check(scope, dict(scope["headers"])):
                app = error_response(scope, error)
        await app(scope, receive, send)

    def _check_key(self, scope: Scope, headers: dict[bytes, bytes]) -> SSMHError | None:
        method, path = scope["method"], scope["path"]
        if method in ("GET", "HEAD") and _PUBLIC.fullmatch(path):
            return None
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        # Digests all have one length, so the time taken does not reveal the key's length.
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
            or (method == "POST" and f"{path}/".startswith(_READING_POSTS))
        ):
            return None
        return Forbidden("read_only_key", "This key only searches and reads. Use SSMH_API_KEY.")

    def _check_caller(self, scope: Scope, headers: dict[bytes, bytes]) -> SSMHError | None:
        """Without a key, refuse the requests that other sites' pages make from a user's browser."""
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
        else:  # Browsers send no Origin for an <img> or a <script>.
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
            # DNS rebinding needs a host name, so any IP address is safe to accept.
            return name in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def split_setting(setting: str) -> list[str]:
    """The entries of a list of hosts or origins, in lower case and with no closing slash."""
    return [entry.rstrip("/") for entry in setting.lower().replace(",", " ").split()]


def _stored_digest(key: SecretStr | None) -> bytes:
    return hashlib.sha256(key.get_secret_value().encode()).digest() if key else b""
