"""Telephone numbers as people write them. No dial plan is applied: a national number stays one."""

import re
import string

from twisted_sipua.wire.grammar import ParseError, excerpt

MOST_DIGITS = 15  # E.164
FULL_NUMBER = 7  # digits; anything shorter may be an extension, an area code or part of a name

# With the dots that stand in mid-line, and the long vowel mark that Japanese keyboards give for a dash.
SEPARATORS = " \t-.()[]/\u00b7\u2022\u2027\u2219\u22c5\u30fb\uff65\u30fc\uff70"
_WITHOUT_SEPARATORS = str.maketrans("", "", SEPARATORS)
_WRITTEN = re.compile(f"[0-9*#+{re.escape(SEPARATORS)}]+")
_ABROAD = r"(?:\+|00|011)"
_BRACKETED_ZERO = re.compile(rf"((?:[*#][0-9*#]*?)?\(?{_ABROAD}\)?\(?([1-9][0-9]{{0,2}})\)?\()0")
# Italy, San Marino, the Vatican, Côte d'Ivoire, Benin, Gabon and Congo dial the 0 from abroad too.
_KEEP_THE_ZERO = ("39", "378", "379", "225", "229", "241", "242")
_TOLL_FREE = re.compile(r"(\+?1[ .-]?)?\(?(8([03-8])\3)\)?[ .-]?([0-9A-Za-z .-]+)")
_LETTER_KEYS = str.maketrans(string.ascii_uppercase, "22233344455566677778889999")


def without_separators(text: str) -> str:
    return text.translate(_WITHOUT_SEPARATORS)


def count_digits(text: str) -> int:
    return sum(map(text.count, string.digits))


def is_written_number(text: str) -> bool:
    return _WRITTEN.fullmatch(text) is not None and re.search("[0-9*#]", text) is not None


def read_number(text: str) -> str | None:
    """The digits, *, # and + to dial, or None where plain `text` is no number. A doubtful one is refused."""
    if not is_written_number(text):
        return _spelled_in_letters(text)
    text = re.sub(r"^\+\+", "+", text)
    if _is_two_numbers(text):
        raise ParseError(f"{excerpt(text)} looks like more than one number: dial one of them")
    if re.fullmatch(r"\+?[0-9]{5,}\.0+", text):
        raise ParseError(f"{excerpt(text)} looks like a spreadsheet's decimal: write the digits alone")
    has_note = re.search(r"[(\[][0-9]{1,2}[)\]]$|^[0-9]{1,2}[.)] [^.]*$", text)
    if has_note and count_digits(text) > FULL_NUMBER:
        raise ParseError(f"{excerpt(text)} seems to have a footnote or a list's numbering: leave that out")
    return without_separators(_without_trunk_zero(text))


def _without_trunk_zero(text: str) -> str:
    """+44 (0)20 and +44 (020) show a 0 that is only for callers inside the country."""
    text = "".join(c for c in text.replace("[", "(").replace("]", ")") if c in "()" or c not in SEPARATORS)
    if found := _BRACKETED_ZERO.match(text):
        return text if found[2] in _KEEP_THE_ZERO else found[1] + text[found.end() :]
    if re.search(r"[0-9]\)?\(0\)", text) and text[0] not in "*#":
        raise ParseError("the (0) does not follow a country code: write the number with the 0 or without")
    return text


def _is_two_numbers(text: str) -> bool:
    number = without_separators(text)
    if number.count("+") > 1 or ("/" in text and not _slashes_end_an_area_code(text)):
        return True
    if number == text or re.search("[*#]", number):
        return False
    if "+" in number:
        return number[0] != "+" or count_digits(number) > MOST_DIGITS + ("(0" in text)
    if re.match(_ABROAD, number):
        return len(number) > MOST_DIGITS + 4
    groups = [group for group in re.sub("[0-9]", "0", text).split() if "0" in group]
    half = len(groups) // 2
    is_twice = len(number) >= 2 * FULL_NUMBER and groups[:half] == groups[half:]
    # A longer one has a prefix for an outside line or a carrier, and then for abroad.
    is_too_long = len(number) > MOST_DIGITS and not re.match(r"(.{1,8}[ -]|[09])(00|011) ?[1-9]", text)
    return is_twice or (len(groups) > 1 and (is_too_long or len(number) > MOST_DIGITS + 7))


def _slashes_end_an_area_code(text: str) -> bool:
    """030/123456 is one number. 555-0100/0101 and 1001/1002 offer a choice."""
    before, _, after = map(without_separators, text.replace("(0)", "").rpartition("/"))
    if re.fullmatch("1?[2-9][0-9]{2}", before):
        return len(after) == FULL_NUMBER
    return len(after) >= 3 and re.fullmatch(r"(\+|00)[0-9]{1,7}|0[0-9]{1,5}", before) is not None


def _spelled_in_letters(text: str) -> str | None:
    """1-800-FLOWERS. North American numbers have one length, so it is known where such a word ends."""
    found = _TOLL_FREE.fullmatch(text)
    if found is None or not (text.isupper() or (found[1] and " " not in found[4])):
        return None
    word = without_separators(found[4]).upper()[:FULL_NUMBER]
    if len(word) < FULL_NUMBER or count_digits(word) > 4:
        return None
    return without_separators(found[1] or "") + found[2] + word.translate(_LETTER_KEYS)
