"""What `control.http` offers a browser, and which pages and host names may ask for it."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import urlsplit

from ..wire.uri import ip_literal

WEB_FOLDER = Path(__file__).with_name("web")

_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".webmanifest": "application/manifest+json",
    ".svg": "image/svg+xml",
    ".png": "image/png",
    ".ico": "image/x-icon",
    ".wav": "audio/wav",
}
PAGE_HEADERS = (
    (
        "Content-Security-Policy",
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'",
    ),
    ("Referrer-Policy", "no-referrer"),
    ("Cross-Origin-Opener-Policy", "same-origin"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Cache-Control", "no-cache"),
)


class Site:
    def __init__(self, origins: Iterable[str]) -> None:
        self._origins = {_origin(origin) for origin in origins}
        self._names = {"localhost", *(urlsplit(origin).hostname for origin in self._origins)} - {None}
        # Read once: a request then neither waits for the disk nor names a path on it.
        self.pages = {
            "/" + file.relative_to(WEB_FOLDER).as_posix(): (_TYPES[file.suffix], file.read_bytes())
            for file in WEB_FOLDER.rglob("*")
            if file.suffix in _TYPES and file.is_file()
        }
        if "/index.html" in self.pages:
            self.pages["/"] = self.pages["/index.html"]

    def allows_host(self, host: str) -> bool:
        """A name of somebody else's that points here (DNS rebinding) would make their page same-origin."""
        name, colon, port = host.lower().rpartition(":")
        if not (colon and port.isdecimal()):
            name = host.lower()
        return name in self._names or ip_literal(name) is not None

    def allows_origin(self, origin: str | None, host: str) -> bool:
        """Browsers always send Origin with a WebSocket; other programs need not."""
        if origin is None:
            return True
        return _origin(origin) in {*self._origins, _origin(f"http://{host}"), _origin(f"https://{host}")}


def _origin(text: str) -> str:
    scheme, _, rest = text.lower().partition("://")
    default_port = {"http": ":80", "https": ":443"}.get(scheme, "")
    return f"{scheme}://{rest.removesuffix('/').removesuffix(default_port)}"
