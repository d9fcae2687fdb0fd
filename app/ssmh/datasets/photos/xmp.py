"""XMP: reading words, labels, dates and places from a packet, and writing keywords into one."""

import re
from collections.abc import Sequence
from functools import partial
from xml.dom import minidom
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

from ssmh.datasets.photos.facts import Facts, Source, by_people, first_date
from ssmh.datasets.photos.places import degrees, place_at
from ssmh.features import fold

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_SPACES = {
    "rdf": _RDF,
    "dc": "http://purl.org/dc/elements/1.1/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "photoshop": "http://ns.adobe.com/photoshop/1.0/",
    "lr": "http://ns.adobe.com/lightroom/1.0/",
    "digiKam": "http://www.digikam.org/ns/1.0/",
    "MicrosoftPhoto": "http://ns.microsoft.com/photo/1.0/",
    "mediapro": "http://ns.iview-multimedia.com/mediapro/1.0/",
    "mwg-rs": "http://www.metadataworkinggroup.com/schemas/regions/",
    "MPReg": "http://ns.microsoft.com/photo/1.2/t/Region#",
    "acdsee-rs": "http://ns.acdsee.com/regions/",
    "Iptc4xmpExt": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
    "ssmh": "urn:ssmh:xmp:1/",
}
_DATES = {
    Source.ORIGINAL: ("exif:DateTimeOriginal", "photoshop:DateCreated"),
    Source.DIGITISED: ("xmp:CreateDate", "exif:DateTimeDigitized"),
    Source.MODIFIED: ("xmp:ModifyDate",),
}
_PEOPLE = ("mwg-rs:Name", "MPReg:PersonDisplayName", "acdsee-rs:Name", "Iptc4xmpExt:PersonInImage")
# Each with what separates its levels, and its kind of list. darktable uses Lightroom's.
_HIERARCHIES = {
    "lr:hierarchicalSubject": ("|", "Bag"),
    "digiKam:TagsList": ("/", "Seq"),
    "MicrosoftPhoto:LastKeywordXMP": ("/", "Bag"),
    "mediapro:CatalogSets": ("|", "Bag"),
}
_AUTOMATIC = ("darktable", "_Digikam_Internal_Tags_")  # The roots of tags that no person gave.
_NO_LEVEL = ("", "_Digikam_root_tag_")
_OF_DARKTABLE = re.compile(
    "darktable|format|changed|exported|printed|jpe?g|png|tiff?|heic|dng|cr[23]|nef|arw|raf|orf|rw2"
)
_JOINED = re.compile(r",(?=[^\s\d])")  # As in `heron,marsh`, but not `Paris, France` or `1,000`.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
EMPTY = f"""<?xml version="1.0" encoding="UTF-8"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/">
 <rdf:RDF xmlns:rdf="{_RDF}">
 </rdf:RDF>
</x:xmpmeta>""".encode()


def read_packet(packet: bytes | str) -> Facts:
    """Parse a packet. Raises ValueError if it is not XMP.

    An export writes labels as keywords too, for other programs to show. Those are not among `tags`.
    """
    about = _descriptions(packet)

    def listed(*names: str) -> list[str]:
        return [value for name in names for value in _values(about, name)]

    for_labels, flat = listed("ssmh:LabelKeywords"), listed("dc:subject")
    paths = [path.split(mark) for name, (mark, _) in _HIERARCHIES.items() for path in listed(name)]
    # A keyword that another program has put back is no longer removed.
    removed = set(map(fold, listed("ssmh:RemovedKeywords"))).difference(map(fold, flat))
    inner = [each for description in about for each in description.iter()]
    people = [name.strip() for field in _PEOPLE for name in _values(inner, field)]
    keywords = dict.fromkeys(flattened(flat, paths, listed("ssmh:ExactKeywords")) + people)
    has_labels = any(each.find("ssmh:Labels", _SPACES) is not None for each in about)
    lat, lon = (degrees("".join(listed(f"exif:GPS{way}itude")[:1])) for way in ("Lat", "Long"))
    return Facts(
        [each for each in keywords if fold(each) not in removed and each not in for_labels],
        by_people(listed("dc:description")),
        by_people(listed("dc:title", "photoshop:Headline")),
        listed("ssmh:Labels") if has_labels else None,
        sorted(removed),
        {source: first_date(listed(*names)) for source, names in _DATES.items()},
        place=place_at(lat, lon),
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
    kept = (keyword for keyword in flat if keyword not in dropped)
    plain = [part for each in kept for part in ([each] if each in exact else _JOINED.split(each))]
    return [keyword for keyword in dict.fromkeys(plain + given) if keyword not in _NO_LEVEL]


def _descriptions(packet: bytes | str) -> list[ElementTree.Element]:
    """The elements that are about the picture itself, and not about what it was made from."""
    text = packet.decode(errors="replace") if isinstance(packet, bytes) else packet
    if "<!DOCTYPE" in text:  # XMP has none, and its entities could expand without bound.
        raise ValueError("it has a DOCTYPE")
    try:
        root = ElementTree.fromstring(text.strip("\0\ufeff \t\r\n") or EMPTY)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not XMP: {error}") from None
    return [each for rdf in root.iter(f"{{{_RDF}}}RDF") for each in rdf]


def _values(holders: Sequence[ElementTree.Element], name: str) -> list[str]:
    """A property's values, whether it is written as an attribute, an element or a list."""
    prefix, _, local = name.partition(":")
    tag = f"{{{_SPACES[prefix]}}}{local}"
    texts = [each.get(tag) for each in holders]
    texts += (text for each in holders for field in each.findall(tag) for text in field.itertext())
    return [text for text in texts if text and not text.isspace()]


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
    keywords, about = [*tags, *only_labels], _descriptions(document.toxml())
    unusual = [k for k in keywords if "|" in k or _JOINED.search(k) or _OF_DARKTABLE.fullmatch(k)]
    write = partial(_set_list, document, rdf)
    write("dc:subject", keywords or None)
    # darktable and digiKam read these first.
    for name, (mark, kind) in _HIERARCHIES.items():
        if paths := _values(about, name):
            write(name, _pruned(paths, mark, keywords) or None, kind)
    write("ssmh:LabelKeywords", only_labels or None)
    write("ssmh:Labels", labels if overrule else None)
    write("ssmh:RemovedKeywords", removed or None)
    write("ssmh:ExactKeywords", unusual or None)
    return document.toxml("UTF-8") + b"\n"


def _pruned(paths: Sequence[str], mark: str, keywords: Sequence[str]) -> list[str]:
    """A hierarchy without the levels that are no longer keywords, and with new ones at its top."""
    wanted, kept, placed = set(map(fold, keywords)), [], set[str]()
    for levels in (path.split(mark) for path in paths):
        if levels[0] not in _AUTOMATIC:
            levels = [level for level in levels if fold(level) in wanted]
            placed.update(map(fold, levels))
        kept.append(mark.join(levels))
    kept += (k for k in keywords if fold(k) not in placed and mark not in k and k not in _AUTOMATIC)
    return list(dict.fromkeys(filter(None, kept)))


def _parse(packet: bytes) -> tuple[minidom.Document, minidom.Element]:
    if b"<!DOCTYPE" in packet.replace(b"\0", b""):
        raise ValueError("it has a DOCTYPE")
    try:
        document = minidom.parseString(packet.lstrip() or EMPTY)
        return document, document.getElementsByTagNameNS(_RDF, "RDF")[0]
    except (ExpatError, LookupError, RecursionError) as error:
        raise ValueError(f"it is not XMP: {error}") from None


def _set_list(
    document: minidom.Document,
    rdf: minidom.Element,
    name: str,
    values: Sequence[str] | None,
    kind: str = "Bag",
) -> None:
    """Replace a property of the picture itself. None removes it."""
    prefix, _, local = name.partition(":")
    namespace, descriptions = _SPACES[prefix], _children(rdf, _RDF, "Description")
    for description in descriptions:
        if description.hasAttributeNS(namespace, local):
            description.removeAttributeNS(namespace, local)
        for old in _children(description, namespace, local):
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
    bag = add(holder, kind)
    for value in values:
        add(bag, "li").appendChild(document.createTextNode(_NOT_IN_XML.sub("", value)))


def _children(parent: minidom.Element, namespace: str, name: str) -> list[minidom.Element]:
    elements = (node for node in parent.childNodes if isinstance(node, minidom.Element))
    return [each for each in elements if (each.namespaceURI, each.localName) == (namespace, name)]
