"""The bodies of notifications, parted by `#`, to each kind's reader."""

from contextlib import suppress

import msgspec

from twisted_sipua.phone.watches.packages import PACKAGES
from twisted_sipua.wire.grammar import ParseError

PRESENCE = b"""<?xml version="1.0" encoding="UTF-8"?>
<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:r="urn:ietf:params:xml:ns:pidf:rpid">
<tuple id="t"><status><basic>open</basic></status>
<note>Out &amp; about</note></tuple>
<r:activities><r:away/></r:activities>
</presence>"""
LAMP = b"""<dialog-info version="1" state="full">
<dialog id="d" direction="recipient"><state>early</state></dialog>
</dialog-info>"""
SUMMARY = b"Messages-Waiting: yes\nVoice-Message: 2/8 (0/2)"
SEEDS = [PRESENCE, SUMMARY, LAMP + b"#" + LAMP.replace(b'"1" state="full', b'"3" state="partial')]
WORDS = [
    *b"<a> </a> <!-- --> <![CDATA[ ]]> &e; &#xD800; &#0; &#x85; <?x?> terminated confirmed closed".split(),
    *b"UTF-16 UTF-7 Shift_JIS ISO-8859-1 idna punycode hex rot13 unicode_escape undefined".split(),
    b'<!DOCTYPE a [<!ENTITY e "x">]>',
]


def run(data):
    for kind in PACKAGES.values():
        package = kind()
        for body in data.split(b"#"):
            with suppress(ParseError):
                msgspec.json.encode(package.read(body))
