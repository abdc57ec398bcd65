"""Text as it comes from a web page, a signature or another script's keyboard, made plain."""

import re
import unicodedata

# Besides Unicode's format characters: the grapheme joiner, fillers, variation selectors and the keycap.
_UNSEEN = re.compile("[\u034f\u115f\u1160\u180b-\u180d\u20e3\u3164\ufe00-\ufe0f\uffa0]")
_JOINERS = "\u200c\u200d"
_LOOKALIKES = {
    "-": "\u2212\u2043\u02d7\u2796\u2500",
    ".": "\u3002\uff61\u2024\ufe52",
    ",": "\u060c\u3001\ufe50",
    ";": "\u061b",
    "+": "\u2795\ufe62",
    "*": "\u2217\u2731\u204e\ufe61",
    "#": "\u266f\u2317\ufe5f",
    "/": "\u2044\u2215",
}
_PLAIN = {odd: usual for usual, odds in _LOOKALIKES.items() for odd in odds}


def _is_unseen(character: str) -> bool:
    return unicodedata.category(character) == "Cf" or _UNSEEN.match(character) is not None


def visible(text: str) -> str:
    """Without invisible marks. A joiner between two letters of a script that needs one is spelling."""
    if text.isascii():
        return text

    def spells(at: int) -> bool:
        around = text[at - 1 : at] + text[at + 1 : at + 2]
        is_script = (not c.isascii() and unicodedata.category(c)[0] in "LM" for c in around)
        return text[at] in _JOINERS and len(around) == 2 and all(is_script)

    return "".join(c for at, c in enumerate(text) if not _is_unseen(c) or spells(at))


def without_outer_marks(text: str) -> str:
    if text.isascii():
        return text
    return text.strip("".join(c for c in set(text) if unicodedata.category(c) == "Cf"))


def plain(text: str) -> str:
    """Spaces, dashes, digits and full-width forms become ASCII, and the ends are trimmed.

    NFKC would not do: it makes a digit of a footnote's raised 1.
    """
    return (text if text.isascii() else "".join(map(_plain, visible(text)))).strip()


def _plain(character: str) -> str:
    if "\uff01" <= character <= "\uff5e":
        return chr(ord(character) - 0xFEE0)
    category = unicodedata.category(character)
    if category == "Nd":
        return str(unicodedata.decimal(character))
    return {"Zs": " ", "Pd": "-"}.get(category) or _PLAIN.get(character, character)


def described(character: str) -> str:
    """For an error message, since the character at fault may look like another."""
    if " " <= character <= "~":
        return repr(character)
    return f"U+{ord(character):04X} {unicodedata.name(character, '').lower()}".strip()
