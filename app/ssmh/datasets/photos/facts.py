"""What one source says of a picture, and how to tell a person's words from a program's."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ssmh.datasets.photos.dates import Dates
from ssmh.datasets.photos.places import Place

MAX_DESCRIPTION = 2000  # IPTC's own limit.

_MAKER = (
    "acer|agfa(?:photo)?|benq|canon|casio|concord|dji|epson|fuji(?:film)?|ge|gopro|hewlett|hp"
    "|huawei|jvc|kodak|konica|kyocera|leica|lg|medion|minolta|motorola|nikon|nokia|olympus|om"
    "|panasonic|pentax|polaroid|praktica|ricoh|rollei|samsung|sanyo|sigma|sony|toshiba|traveler"
    "|vivitar|xiaomi"
)
_PRODUCT = (
    "action|cam|camcorder|camera|co|coolpix|corp|corporation|csc|cyber|digimax|digital|dsc"
    "|easyshare|electric|eos|finepix|images?|imaging|inc|ltd|lumix|optical|packard|photos?"
    r"|pictures?|powershot|shot|still|techwin|video|zoom|[a-z]+\d\w*"
)
_OF_PROGRAMS = re.compile(
    rf"(?:{_MAKER})(?:[ ,./-]+(?:{_MAKER}|{_PRODUCT}))+\.?|samsung"
    r"|(?:[\w.,-]+ ){0,3}digital ?(?:still ?)?cam(?:era)?|digital (?:image|photo)"
    r"|default|untitled|exif_\w+|dcim[\\/].*|(?:img|dsc[fn]?|pxl)_?\d\w*|<[^>]*>|\{.*\}"
    r"|\S+\.(?:jpe?g|png|tiff?|heic|dng)|created with gimp|processed with vsco.*"
    r"|screenshot|dav|mde|cof|sdr|hdr|rpt|oznor\w*|nor|ptr|rbt|edf|btr|bty|fbt|smart|[\W_]*",
    re.IGNORECASE | re.DOTALL,
)


@dataclass
class Facts:
    """What a sidecar, or one kind of metadata in the picture itself, says."""

    tags: Sequence[str] = ()
    captions: Sequence[str] = ()
    titles: Sequence[str] = ()
    labels: Sequence[str] | None = None  # If set, they replace the labels from its folders.
    removed: Sequence[str] = ()  # Tags that a person took away, whatever else still lists them.
    dates: Dates = field(default_factory=dict)
    layout: str = ""
    place: Place | None = None


def by_people(texts: Iterable[str], longest: float = MAX_DESCRIPTION) -> list[str]:
    """Keep what a person wrote. Cameras fill the same fields with their names and settings."""
    tidy = dict.fromkeys(text.partition("\0")[0].strip() for text in texts)
    return [t for t in tidy if len(t) <= longest and not _OF_PROGRAMS.fullmatch(t)]
