"""XMP: reading words, labels and dates from a packet, and writing keywords into one."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.dom import minidom
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

from ssmh.features import fold

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_DC = "http://purl.org/dc/elements/1.1/"
_OWN = "urn:ssmh:xmp:1/"
_DATES = (
    "{http://ns.adobe.com/exif/1.0/}DateTimeOriginal",
    "{http://ns.adobe.com/photoshop/1.0/}DateCreated",
    "{http://ns.adobe.com/xap/1.0/}CreateDate",
)
# Lightroom and darktable, digiKam, and Windows Photo Gallery, each with what separates the levels.
_HIERARCHIES = {
    "{http://ns.adobe.com/lightroom/1.0/}hierarchicalSubject": "|",
    "{http://www.digikam.org/ns/1.0/}TagsList": "/",
    "{http://ns.microsoft.com/photo/1.0/}LastKeywordXMP": "/",
}
_AUTOMATIC = ("darktable", "_Digikam_Internal_Tags_")  # The roots of tags that no person gave.
_NO_LEVEL = ("", "_Digikam_root_tag_")
_OF_DARKTABLE = re.compile(
    "darktable|format|changed|exported|printed|jpe?g|png|tiff?|heic|dng|cr[23]|nef|arw|raf|orf|rw2"
)
_OF_CAMERAS = re.compile(
    r"(?:[\w.,-]+ ){0,3}digital (?:still )?camera|sony dsc|samsung(?: csc)?|default|exif_\w+"
    r"|dcim[\\/].*|(?:img|dsc|pxl)_?\d\w*(?:\.\w+)?|<[^>]*>|\{.*\}|created with gimp|screenshot"
    r"|dav|mde|cof|sdr|hdr|rpt|oznor\w*|nor|ptr|rbt|edf|btr|bty|fbt|smart|[\W_]*",
    re.IGNORECASE | re.DOTALL,
)
MAX_DESCRIPTION = 2000  # IPTC's own limit.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
EMPTY = f"""<?xml version="1.0" encoding="UTF-8"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/">
 <rdf:RDF xmlns:rdf="{_RDF}">
 </rdf:RDF>
</x:xmpmeta>""".encode()


class Packet(NamedTuple):
    """What an XMP packet says about a picture.

    An export writes labels as keywords too, for other programs to show. Those are not among `tags`.
    """

    tags: Sequence[str] = ()
    labels: Sequence[str] | None = None  # If set, they replace the folder's labels.
    dates: Sequence[str] = ()  # The likeliest to be the capture time first.
    captions: Sequence[str] = ()
    removed: Sequence[str] = ()  # Tags that were taken away, but that other places may still list.


UNREADABLE = Packet()


def read_packet(packet: bytes | str) -> Packet:
    """Parse a packet. One that is not valid gives `UNREADABLE`, which is empty."""
    text = packet.decode(errors="replace") if isinstance(packet, bytes) else packet
    if not text:
        return Packet()
    if "<!DOCTYPE" in text:  # XMP has none, and its entities could expand without bound.
        return UNREADABLE
    try:
        root = ElementTree.fromstring(text.strip("\0\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError):
        return UNREADABLE

    def listed(name: str) -> list[str]:
        return [entry.text for entry in root.iterfind(f".//{name}//{{{_RDF}}}li") if entry.text]

    for_labels = listed(f"{{{_OWN}}}LabelKeywords")
    has_labels = root.find(f".//{{{_OWN}}}Labels") is not None
    about = list(root.iter(f"{{{_RDF}}}Description"))
    dates = (each.get(name) or each.findtext(name) for name in _DATES for each in about)
    flat = [keyword for keyword in listed(f"{{{_DC}}}subject") if keyword not in for_labels]
    paths = [path.split(mark) for name, mark in _HIERARCHIES.items() for path in listed(name)]
    # A keyword that another program has put back is no longer removed.
    removed = set(map(fold, listed(f"{{{_OWN}}}RemovedKeywords"))).difference(map(fold, flat))
    exact = listed(f"{{{_OWN}}}ExactKeywords")
    keywords = flattened(flat, paths, exact)
    return Packet(
        [keyword for keyword in keywords if fold(keyword) not in removed],
        listed(f"{{{_OWN}}}Labels") if has_labels else None,
        list(filter(None, dates)),
        _descriptions(about),
        sorted(removed),
    )


def flattened(
    flat: list[str], paths: Sequence[list[str]] = (), exact: Sequence[str] = ()
) -> list[str]:
    """Return plain keywords and each level of the hierarchical `paths` as tags.

    So France finds Places|France|Paris. Tags that a photo manager added by itself are dropped.
    """
    # Some programs write whole paths as plain keywords. Those that an export wrote are `exact`.
    whole = [keyword for keyword in flat if "|" in keyword and keyword not in exact]
    paths = [*paths, *(keyword.split("|") for keyword in whole)]
    given = [level.strip() for path in paths if path[0] not in _AUTOMATIC for level in path]
    # darktable lists each level of its own tags as a plain keyword too.
    automatic = {level for path in paths if path[0] in _AUTOMATIC for level in path}
    if "darktable" in flat and "darktable" not in exact and not paths:
        automatic = set(filter(_OF_DARKTABLE.fullmatch, flat))
    dropped = automatic.union(whole).difference(exact)
    plain = [keyword for keyword in flat if keyword not in dropped]
    return [keyword for keyword in dict.fromkeys(plain + given) if keyword not in _NO_LEVEL]


def _descriptions(about: list[ElementTree.Element]) -> list[str]:
    """The picture's description in each language."""
    name = f"{{{_DC}}}description"
    texts = [each.get(name) for each in about]
    texts += (
        inner.text for each in about for field in each.findall(name) for inner in field.iter()
    )
    return list(dict.fromkeys(filter(is_description, (text.strip() for text in texts if text))))


def is_description(text: str) -> bool:
    """Whether a person wrote this text. Cameras fill the field with their names and settings."""
    return 0 < len(text) <= MAX_DESCRIPTION and not _OF_CAMERAS.fullmatch(text)


def as_utf8(packet: bytes) -> bytes:
    """Encode a packet again as UTF-8. Raises ValueError if it is not XMP."""
    return _parse(packet)[0].toxml("UTF-8")


def with_keywords(
    packet: bytes,
    tags: Sequence[str],
    labels: Sequence[str],
    *,
    overrule: bool,
    removed: Sequence[str] = (),
) -> bytes:
    """Return the packet with these keywords in place of its own, and all else as it was.

    With `overrule`, the labels will replace those of the picture's folder when the packet is read.
    Raises ValueError if it is not XMP.
    """
    document, rdf = _parse(packet)
    only_labels = [label for label in labels if label not in tags]
    _set_bag(document, rdf, _DC, "dc:subject", [*tags, *only_labels] or None)
    _set_bag(document, rdf, _OWN, "ssmh:LabelKeywords", only_labels or None)
    _set_bag(document, rdf, _OWN, "ssmh:Labels", labels if overrule else None)
    _set_bag(document, rdf, _OWN, "ssmh:RemovedKeywords", removed or None)
    unusual = [tag for tag in tags if "|" in tag or _OF_DARKTABLE.fullmatch(tag)]
    _set_bag(document, rdf, _OWN, "ssmh:ExactKeywords", unusual or None)
    return document.toxml("UTF-8") + b"\n"


def _parse(packet: bytes) -> tuple[minidom.Document, minidom.Element]:
    if b"<!DOCTYPE" in packet.replace(b"\0", b""):
        raise ValueError("it has a DOCTYPE")
    try:
        document = minidom.parseString(packet.lstrip() or EMPTY)
        return document, document.getElementsByTagNameNS(_RDF, "RDF")[0]
    except (ExpatError, LookupError, RecursionError) as error:
        raise ValueError(f"it is not XMP: {error}") from None


def _set_bag(
    document: minidom.Document,
    rdf: minidom.Element,
    namespace: str,
    name: str,
    values: Sequence[str] | None,
) -> None:
    """Replace a property of the picture itself. None removes it."""
    prefix, _, local = name.partition(":")
    descriptions = list(_children(rdf, _RDF, "Description"))
    for description in descriptions:
        if description.hasAttributeNS(namespace, local):
            description.removeAttributeNS(namespace, local)
        for old in list(_children(description, namespace, local)):
            description.removeChild(old)
    if values is None:
        return

    def add(parent: minidom.Element, tag: str) -> minidom.Element:
        element = document.createElementNS(_RDF, f"{rdf.prefix}:{tag}" if rdf.prefix else tag)
        return parent.appendChild(element)

    if not descriptions:
        descriptions = [add(rdf, "Description")]
        descriptions[0].setAttribute(f"{rdf.prefix}:about" if rdf.prefix else "about", "")
    holder = descriptions[0].appendChild(document.createElementNS(namespace, name))
    holder.setAttribute(f"xmlns:{prefix}", namespace)
    bag = add(holder, "Bag")
    for value in values:
        add(bag, "li").appendChild(document.createTextNode(_NOT_IN_XML.sub("", value)))


def _children(parent: minidom.Element, namespace: str, name: str) -> Iterator[minidom.Element]:
    for node in parent.childNodes:
        if isinstance(node, minidom.Element) and (node.namespaceURI, node.localName) == (
            namespace,
            name,
        ):
            yield node
