"""The options with which a user overrides what the readers detect."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """How to read a data set. What is left out is detected. A key names an array or a column."""

    encoding: str | None = None
    delimiter: str | None = None
    image_key: str | None = None
    text_key: str | None = None
    label_key: str | None = None
    exclude: tuple[str, ...] = ()  # Patterns of names or paths, in a folder of pictures.
    image_root: str | None = None  # The folder that a manifest's pictures are in.
    folder_labels: bool = False  # Dates, shard numbers and the like are labels too.
    no_manifest: bool = False  # A folder is plain pictures, whatever else it holds.

    def __post_init__(self) -> None:
        object.__setattr__(self, "exclude", tuple(self.exclude))  # JSON gives it back as a list.

    @property
    def without_labels(self) -> bool:
        """Whether `label_key` is "none", which reads the data without its labels."""
        return self.label_key == "none"

    @property
    def label_column(self) -> str | None:
        """The name that `label_key` gives, unless that is "none"."""
        return None if self.without_labels else self.label_key
