"""The one exception tree. The class gives the kind of fault, and `code` the exact cause."""

from importlib import import_module
from types import ModuleType


class SSMHError(Exception):
    """A fault that the user can act on. The message gives the value, the limit and the remedy."""

    status = 500

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class Malformed(SSMHError, ValueError):
    """A request that cannot be parsed at all."""

    status = 400


class Unauthorized(SSMHError):
    """A missing or wrong key."""

    status = 401


class Forbidden(SSMHError):
    """A request that this key, host or origin may not make."""

    status = 403


class NotFound(SSMHError, LookupError):
    """No such item, model, task, modality or file."""

    status = 404


class Conflict(SSMHError):
    """A request that the stored state does not allow, such as a model that does not fit."""

    status = 409


class TooLarge(SSMHError, ValueError):
    """Input past a limit of size."""

    status = 413


class Unsupported(SSMHError, ValueError):
    """A format that cannot be read here, perhaps because an extra is not installed."""

    status = 415


class InvalidInput(SSMHError, ValueError):
    """Input that parses but cannot be used."""

    status = 422


class Busy(SSMHError):
    """Too much work is queued; the same request can succeed later."""

    status = 429


class Unavailable(SSMHError):
    """There is no model yet, or the store cannot be reached."""

    status = 503


class StorageFull(SSMHError):
    """The disk has no room. Nothing that was acknowledged is lost."""

    status = 507


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise Unsupported(
            "missing_extra",
            f"{purpose} needs the '{extra}' extra ({error}). "
            f"Install it with: pip install 'ssmh[{extra}]'",
        ) from error


def brief(value: object, limit: int = 60) -> str:
    """Quote a user's value for a message, cut short so that huge input gives no huge error."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit + 2 else f"{text[:limit]}..."
