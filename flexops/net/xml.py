"""Reading XML that others wrote, within limits, and writing our own."""

from io import BytesIO
from xml.etree.ElementTree import Element, indent, tostring

from defusedxml import DTDForbidden
from defusedxml.ElementTree import ParseError, iterparse

from flexops.core.errors import FlexopsError

__all__ = ["MAX_BYTES", "Element", "InvalidDocument", "InvalidXml", "parse", "to_bytes"]

MAX_BYTES = 5_000_000
_MAX_DEPTH = 32


class InvalidDocument(FlexopsError):
    """The document is not what its protocol allows."""


class InvalidXml(InvalidDocument):
    """It is not even XML that may be read. `fault` completes a sentence about the document."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"It {fault}.")
        self.fault = fault


def parse(content: bytes, max_bytes: int = MAX_BYTES) -> Element:
    """The tree, without namespaces. A DOCTYPE is refused as it opens, so no entity is ever declared."""
    if len(content) > max_bytes:
        raise InvalidXml(f"is larger than {max_bytes // 10**6} MB")
    depth = 0
    element: Element
    try:
        for event, element in iterparse(BytesIO(content), ("start", "end"), forbid_dtd=True):
            element.tag = element.tag.rpartition("}")[2]
            if (depth := depth + (1 if event == "start" else -1)) > _MAX_DEPTH:
                raise InvalidXml(f"is nested over {_MAX_DEPTH} deep")
    except DTDForbidden:
        raise InvalidXml("has a DOCTYPE, which is never read") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InvalidXml(f"is cut short or is not XML ({str(error)[:80]})") from None
    return element


def to_bytes(root: Element) -> bytes:
    """Indented, in UTF-8, with an XML declaration."""
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True))
