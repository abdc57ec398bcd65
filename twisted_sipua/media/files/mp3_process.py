"""Decodes the MP3 on standard input to mono floats on standard output."""

import io
import sys

from twisted_sipua.media.files.library import read_blocks, sequential


def main() -> None:
    with sequential(io.BytesIO(sys.stdin.buffer.read())) as opened:
        for block in read_blocks(opened):
            sys.stdout.buffer.write(block.tobytes())


if __name__ == "__main__":
    main()
