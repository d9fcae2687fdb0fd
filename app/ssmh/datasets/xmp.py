"""XMP: reading keywords, labels and dates from a packet, and writing keywords into one."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.dom import minidom
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_DC = "http://purl.org/dc/elements/1.1/"
_OWN = "urn:ssmh:xmp:1/"
_DATES = (
    "{http://ns.adobe.com/exif/1.0/}DateTimeOriginal",
    "{http://ns.adobe.com/photoshop/1.0/}DateCreated",
    "{http://ns.adobe.com/xap/1.0/}CreateDate",
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
EMPTY = f"""<?xml version="1.0" encoding="UTF-8"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/">
 <rdf:RDF xmlns:rdf="{_RDF}">
 </rdf:RDF>
</x:xmpmeta>""".encode()


class Packet(NamedTuple):
    """Labels are written as keywords too, for other programs to show, but are not among `tags`."""

    tags: Sequence[str] = ()
    labels: Sequence[str] | None = None  # Given, they overrule those of the picture's folder.
    dates: Sequence[str] = ()  # The likeliest to be the capture time first.


def read_packet(packet: bytes | str) -> Packet:
    """What cannot be parsed says nothing."""
    text = packet.decode(errors="replace") if isinstance(packet, bytes) else packet
    if (
        not text or "<!DOCTYPE" in text
    ):  # XMP has none, and its entities could expand without bound.
        return Packet()
    try:
        root = ElementTree.fromstring(text.strip("\0\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError):
        return Packet()

    def listed(name: str) -> list[str]:
        return [entry.text for entry in root.iterfind(f".//{name}//{{{_RDF}}}li") if entry.text]

    for_labels = listed(f"{{{_OWN}}}LabelKeywords")
    has_labels = root.find(f".//{{{_OWN}}}Labels") is not None
    about = list(root.iter(f"{{{_RDF}}}Description"))
    dates = (each.get(name) or each.findtext(name) for name in _DATES for each in about)
    return Packet(
        [keyword for keyword in listed(f"{{{_DC}}}subject") if keyword not in for_labels],
        listed(f"{{{_OWN}}}Labels") if has_labels else None,
        list(filter(None, dates)),
    )


def as_utf8(packet: bytes) -> bytes:
    """Raises ValueError if it is not XMP."""
    return _parse(packet)[0].toxml("UTF-8")


def with_keywords(
    packet: bytes, tags: Sequence[str], labels: Sequence[str], *, overrule: bool
) -> bytes:
    """The packet with these keywords in place of its own, and all else as it was.

    Raises ValueError if it is not XMP.
    """
    document, rdf = _parse(packet)
    only_labels = [label for label in labels if label not in tags]
    _set_bag(document, rdf, _DC, "dc:subject", [*tags, *only_labels] or None)
    _set_bag(document, rdf, _OWN, "ssmh:LabelKeywords", only_labels or None)
    _set_bag(document, rdf, _OWN, "ssmh:Labels", labels if overrule else None)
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
