"""Lenient, safe reading of a client's XML."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from recon_server.core.errors import InputError


def parse_xml(text: str, what: str) -> Element:
    """The root element, with namespaces dropped. No entity is expanded."""
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text.strip("\0\ufeff \t\r\n"))  # it is decoded already
    try:
        root: Element = ElementTree.fromstring(body)
    except DefusedXmlException:
        raise InputError(f"{what} declares XML entities, which are not accepted") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{what} is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
