"""What a saved figure really shows."""

from io import BytesIO
from xml.etree import ElementTree

import matplotlib

# A formula that Matplotlib would typeset, one that it cannot parse, and markup.
NAMES = ["_a$x^2$", r"$\nosuch{$<b>&amp;\$"]


def rendered(figure):
    """Return the lines of text in the figure's SVG. A formula would come in pieces."""
    image = BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    texts = ElementTree.fromstring(image.getvalue()).findall(".//{*}text")
    return "\n".join(text.text or "" for text in texts)
