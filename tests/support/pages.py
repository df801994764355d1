"""Reads an HTML page as a browser would."""

import base64
import io
from html.parser import HTMLParser

from PIL import Image


class Parsed(HTMLParser):
    """`text` is what a reader sees, and `tags` holds each tag with its attributes."""

    def __init__(self, source):
        super().__init__()
        self.tags, self._parts = [], []
        self.feed(source)
        self.text = " ".join(" ".join(self._parts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self._parts.append(data)

    @property
    def pictures(self):
        """Pairs (description, image). Each must be embedded."""
        found = [attributes for tag, attributes in self.tags if tag == "img"]
        data = [base64.b64decode(each["src"].removeprefix("data:image/png;base64,"), validate=True) for each in found]
        return [(each["alt"], Image.open(io.BytesIO(png))) for each, png in zip(found, data, strict=True)]
