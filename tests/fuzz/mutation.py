"""Changes that keep most of an input's structure, so that it gets past the first check."""

import re

AWKWARD = [
    *b"0 -1 00 1.5 1e999 nan 255 256 65535 65536 2147483648 4294967296 18446744073709551616".split(),
    *b'" \\ < > <> "" ; ;; , = : @ ? & % %0 %00 %0d%0a %ff [ ] [] [::] * / . .. {} {x}'.split(),
    *(text.encode() for text in "²٣ßİ\x85\u2028\ufeff😀"),
    *[b"", b" ", b"\t", b"\0", b"\r", b"\x1b", b"\xff", b"\xed\xa0\x80", b"9" * 5000, b"a" * 300],
]
_WORD = re.compile(rb"[\w.-]+")


def mutate(data, target, random):
    for _ in range(random.choice([1, 1, 2, 3, 5])):
        data = _change(data, target, random)
    return data


def _change(data, target, random):
    word = random.choice(random.choice([AWKWARD, target.WORDS]))
    place = random.randrange(len(data) + 1)
    lines = data.splitlines(keepends=True) or [b""]
    line = random.randrange(len(lines))
    match random.randrange(9):
        case 0 | 1 | 2 if found := _WORD.search(data, place):
            start, end = found.span()
            return data[: random.choice([start, start, end])] + word + data[end:]
        case 3:
            return data[:place] + bytes([random.randrange(256)]) + data[place + 1 :]
        case 4:
            del lines[line]
        case 5:
            lines.insert(random.randrange(len(lines) + 1), lines[line])
        case 6:
            others = random.choice(target.SEEDS).splitlines(keepends=True)
            start = random.randrange(len(others))
            lines[line:line] = others[start : start + random.choice([1, 1, 3, 8])]
        case 7:
            lines[line] = lines[line].rstrip(b"\r\n") + word + b"\n"
        case _:
            return data[:place] + word + data[place + random.choice([0, len(word)]) :]
    return b"".join(lines)
