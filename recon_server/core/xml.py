"""Lenient, safe reading of a client's XML."""

import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from recon_server.core.errors import InputError, LimitError

MOST_NESTING = 64


def too_deep(what: str) -> LimitError:
    return LimitError(f"{what} is over the nesting limit of {MOST_NESTING} levels")


class _ShallowBuilder(TreeBuilder):
    def __init__(self, what: str) -> None:
        super().__init__()
        self._what, self._depth = what, 0

    def start(self, tag: Any, attributes: Any, /) -> Element:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise too_deep(self._what)
        return super().start(tag, attributes)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag)


def parse_xml(text: str, what: str) -> Element:
    """The root element, with namespaces dropped. No entity is expanded."""
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text.strip("\0\ufeff \t\r\n"))  # it is decoded already
    try:
        parser = DefusedXMLParser(target=_ShallowBuilder(what))
        parser.feed(body)
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError(f"{what} declares XML entities, which are not accepted") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{what} is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
