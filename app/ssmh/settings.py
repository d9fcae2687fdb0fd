"""Every setting, read from `SSMH_*` environment variables. docs/settings.md has the table."""

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from ssmh.errors import InvalidInput

MIB = 1 << 20


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssmh"


class Settings(BaseSettings):
    """The settings of one process. They cannot be changed once they are read."""

    model_config = SettingsConfigDict(
        env_prefix="SSMH_", env_ignore_empty=True, frozen=True, protected_namespaces=()
    )

    model_store: Path = Path("model_store")
    data_dir: Path = Path("data")
    cache_dir: Path = Field(default_factory=_user_cache)
    onnx_gpu: bool = True
    library: Path | None = None
    scan_seconds: PositiveInt = 60
    milvus_uri: str | None = None
    milvus_token: SecretStr | None = None
    milvus_collection: str = Field(default="ssmh", pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,99}$")
    milvus_consistency: Literal["Strong", "Bounded", "Session", "Eventually"] = "Strong"
    milvus_index: Literal["FLAT", "IVF_SQ8"] = "FLAT"
    ivf_threshold: int = Field(default=20_000, ge=1000)

    api_key: SecretStr | None = None
    read_key: SecretStr | None = None
    allow_no_key: bool = False
    allowed_hosts: str = ""
    cors_origins: str = ""
    log_format: Literal["text", "json"] = "text"

    max_body_bytes: PositiveInt = 64 * MIB
    max_line_bytes: PositiveInt = 32 * MIB
    max_batch_items: PositiveInt = 10_000
    max_batch_queries: PositiveInt = 1_000
    max_pixels: PositiveInt = 250_000_000
    max_results: PositiveInt = 10_000
    max_id_length: PositiveInt = 512
    max_tags: PositiveInt = 1_000
    max_tag_length: PositiveInt = 256
    max_text_length: PositiveInt = 10_000
    max_metadata_bytes: PositiveInt = 32_768
    max_metadata_depth: int = Field(default=8, ge=1, le=100)
    max_filter_values: int = Field(default=1_000, ge=1, le=10_000)
    max_queued_work: PositiveInt = 64
    max_queued_tasks: PositiveInt = 4
    max_collections: PositiveInt = 1_000

    @field_validator("api_key", "read_key")
    @classmethod
    def _trimmed(cls, key: SecretStr | None) -> SecretStr | None:
        """Strip a key, since one from a file often ends in a line break. A blank key is no key."""
        secret = key.get_secret_value().strip() if key else ""
        return SecretStr(secret) if secret else None


def load_settings(**flags: Any) -> Settings:
    """Read the environment. Flags that were given (are not None) take precedence."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        name = f"SSMH_{str(first['loc'][0]).upper()}"
        raise InvalidInput(
            "invalid_setting", f"{name} is {first['input']!r}. {first['msg']}. Correct or unset it."
        ) from None


def to_environment(settings: Settings) -> dict[str, str]:
    """Return the environment variables that give a child process the same settings."""
    return {
        f"SSMH_{name.upper()}": value.get_secret_value()
        if isinstance(value, SecretStr)
        else str(value)
        for name, value in settings
        if value is not None
    }
