"""docs/build-a-gui.md, followed in Chromium."""

from playwright.sync_api import expect

from harness.programs.processes import free_port
from tests.control.web.browser import chromium
from tests.manual.reader import Reader


def test_the_page_makes_and_takes_calls(tmp_path):
    ports = {"8088": free_port(), "8000": free_port()}
    with Reader("build-a-gui.md", tmp_path, ports) as reader, chromium(tmp_path) as browser:
        start, serve = reader.blocks("sh")
        reader.save("phone.toml", *reader.blocks("toml"))
        reader.save("gui/index.html", *reader.blocks("html"))
        reader.start_phone(start, "#token=")
        reader.start(serve, "Serving HTTP")

        page, errors = browser.new_page(), []
        page.on("pageerror", errors.append)
        page.goto(f"http://127.0.0.1:{ports['8000']}/#{(tmp_path / 'token').read_text().strip()}")
        notice, calls = page.get_by_role("status"), page.get_by_role("listitem")
        expect(notice).to_have_text("Ready")

        def dial(to):
            page.get_by_label("Number").fill(to)
            page.get_by_role("button", name="Dial").click()

        dial("verified")
        expect(calls).to_contain_text(["sip:alice@atlanta.test (verified): ringing"])
        page.get_by_role("button", name="Answer").click()
        expect(calls).to_contain_text(["(verified): active"])

        page.reload()
        expect(calls).to_contain_text(["(verified): active"])
        page.get_by_role("button", name="Hang up").click()
        expect(calls).to_have_count(0)

        dial("mailto:bob@example.net")
        expect(notice).to_contain_text("is not SIP")
        assert errors == []
