"""The table in docs/caller-id.md, anonymous callers, `accept` and connected identity."""

import itertools
import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from harness.signed_requests import ALICE, BOB, CALLEE, CALLER, authority, invite, received, rsa_key
from twisted_sipua.identity.caller_id import CallerId, Signature
from twisted_sipua.identity.decision import connected_identity, decide, refusal_for
from twisted_sipua.identity.named_party import named_party
from twisted_sipua.phone.settings.tables import AccountSettings, IdentitySettings

DOC = Path(__file__).parents[2] / "docs" / "caller-id.md"
CAROL = "sip:carol@atlanta.test"
PAI = "P-Asserted-Identity"
TRUSTED = {"trusted_hop": True, "domain_vouches": True}
YES_NO = ("yes", "no")


def documented_row(*case):
    """The (source, trust) of the one row in the docs that covers this case."""
    rows = [
        [cell.strip(" `") for cell in line.strip("|").split("|")]
        for line in DOC.read_text().splitlines()
        if re.match(r"\| (verifies|none)", line)
    ]
    (row,) = (
        row
        for row in rows
        if all(cell == "any" or value in cell.split(" or ") for value, cell in zip(case, row, strict=False))
    )
    return tuple(row[-2:])


@pytest.mark.parametrize(
    ("signature", "pai", "hop", "vouches"),
    list(itertools.product(("verifies", "fails", "none"), ("present", "none"), YES_NO, YES_NO)),
)
def test_the_whole_table(world, signature, pai, hop, vouches):
    request = invite()
    if signature != "none":
        world.rfc4474(request)
    if signature == "fails":
        request.body += b"a=rewritten\r\n"
    if pai == "present":
        request.add(PAI, f"<{CAROL}>")
    if signature == "verifies":
        expected = (ALICE, "identity", "verified")
    elif (pai, hop) == ("present", "yes"):
        expected = (CAROL, "pai", "asserted" if vouches == "yes" else "suspect")
    else:
        expected = (ALICE, "from", "suspect")

    caller = world.caller_id(request, hop == "yes", vouches == "yes")

    assert (caller.uri, caller.source, caller.trust) == expected
    assert documented_row(signature, pai, hop, vouches) == expected[1:]
    valid = caller.signature and caller.signature.valid
    assert valid is {"verifies": True, "fails": False, "none": None}[signature]
    assert re.fullmatch(r"[A-Z][^.]*(\.test[^.]*)?\.", caller.explanation)
    assert not caller.anonymous


def test_the_documented_examples_are_true(world):
    text = DOC.read_text()
    example = re.search(r"```json\n(.*?)```", text, re.DOTALL)[1]
    assert msgspec.json.decode(example, type=CallerId) == world.caller_id(world.rfc4474())
    for config in map(tomllib.loads, re.findall(r"```toml\n(.*?)```", text, re.DOTALL)):
        msgspec.convert(config["identity"], IdentitySettings)
        msgspec.convert(config["account"][0], AccountSettings)
    pages = {CallerId: text, Signature: text, IdentitySettings: DOC.with_name("configuration.md").read_text()}
    for struct, page in pages.items():
        for field in struct.__struct_fields__:
            assert re.search(rf"\| `(\w+\.)?{field}` \|", page), field


@pytest.mark.parametrize(
    ("lines", "uri", "number"),
    [
        ([f"<tel:+1-202-555-0101>, <{CAROL}>"], CAROL, "+12025550101"),
        ([f"<{CAROL}>", "tel:+12025550101"], CAROL, "+12025550101"),
        (["<tel:+12025550101>"], "tel:+12025550101", "+12025550101"),
        ([f"<{CALLER}>"], CALLER, "+12025550101"),
        (["<sip:201@atlanta.test>, <tel:+12025550101>"], "sip:201@atlanta.test", "+12025550101"),
        ([f'"Doe, Carol" <{CAROL}>'], CAROL, None),
        ([f"<mailto:x@atlanta.test>, <{CAROL}>, <{BOB}>"], CAROL, None),
        (["<broken", f"<{CAROL}>"], CAROL, None),
    ],
)
def test_forms_of_pai(world, lines, uri, number):
    caller = world.caller_id(invite(ALICE, BOB, *((PAI, line) for line in lines)), **TRUSTED)
    assert (caller.uri, caller.number, caller.trust) == (uri, number, "asserted")


def test_an_unreadable_pai_asserts_nothing(world):
    caller = world.caller_id(invite(ALICE, BOB, (PAI, "nonsense")), **TRUSTED)
    assert (caller.uri, caller.trust) == (ALICE, "suspect")


def test_the_name_comes_from_the_chosen_identity_else_from_from(world):
    names = [
        world.caller_id(invite(ALICE, BOB, (PAI, value)), hop, True).name
        for value, hop in [(f"Carol <{CAROL}>", True), (f"<{CAROL}>", True), (f"Carol <{CAROL}>", False)]
    ]
    assert names == ["Carol", "Alice", "Alice"]


def test_a_domain_cannot_vouch_for_a_number(world):
    caller = world.caller_id(world.rfc4474(invite(CALLER)))
    assert (caller.trust, caller.uri, caller.number) == ("verified", CALLER, None)


def test_a_callers_text_stays_text():
    request = invite()
    request.set("From", '"\x1b[2J\u202eRen\udce9" <sip:\udcff\u202e@atlanta.test>;tag=1;verstat=\udcfe')
    caller = decide(received(request), None, **TRUSTED)
    assert caller.name == "[2J René"
    assert msgspec.json.encode(caller).decode().isprintable()


@pytest.mark.parametrize(
    "uri", ["sip:x7@anonymous.invalid", "sip:x7@atlanta.test;user=Anonymous", "sip:Anonymous@atlanta.test"]
)
@pytest.mark.parametrize(("pai", "trust"), [([], "suspect"), ([(PAI, f"Carol <{CALLER}>")], "asserted")])
def test_an_anonymous_caller_stays_hidden(world, uri, pai, trust):
    caller = world.caller_id(invite(uri, BOB, *pai), **TRUSTED)
    assert (caller.anonymous, caller.uri, caller.trust) == (True, uri, trust)
    assert not re.search(b"Alice|Carol|555", msgspec.json.encode(caller))


def test_a_domain_may_sign_or_assert_an_anonymous_uri(world):
    uri = "sip:x7@atlanta.test;user=anonymous"
    signed = world.caller_id(world.rfc4474(invite(uri)))
    asserted = world.caller_id(invite(ALICE, BOB, (PAI, f"<{uri}>")), **TRUSTED)
    assert (signed.anonymous, signed.uri, signed.name, signed.trust) == (True, uri, None, "verified")
    assert (asserted.anonymous, asserted.uri, asserted.name, asserted.trust) == (True, uri, None, "asserted")


@pytest.mark.parametrize(
    "header",
    [
        (PAI, "<sip:+12025550101@atlanta.test;verstat=TN-Validation-Passed>"),
        (PAI, "<sip:+12025550101;verstat=TN-Validation-Passed@atlanta.test>"),
        (PAI, "<tel:+12025550101;verstat=TN-Validation-Passed>"),
        ("From", f"<{CALLER}>;tag=1;verstat=TN-Validation-Passed"),
    ],
)
def test_verstat_is_reported_from_a_trusted_hop_and_verifies_nothing(world, header):
    request = invite(CALLER, CALLEE)
    request.set(*header)
    trusted, direct = world.caller_id(request, **TRUSTED), world.caller_id(request, False, True)
    assert (trusted.verstat, trusted.number) == ("TN-Validation-Passed", "+12025550101")
    assert trusted.trust == ("asserted" if header[0] == PAI else "suspect")
    assert (direct.verstat, direct.trust) == (None, "suspect")


def refusals(world, request, hop=False):
    context = {"trusted_hop": hop, "domain_vouches": True}
    verdict = world.verify(request, trusted_hop=hop)
    caller = decide(request, verdict, **context)
    levels = ("anyone", "proxy", "asserted", "verified")
    return [refusal_for(accept, caller, verdict, trusted_hop=hop) for accept in levels]


def test_accept(world):
    forbidden, missing = (403, "Forbidden"), (428, "Use Identity Header")
    asserted = invite(ALICE, BOB, (PAI, f"<{ALICE}>"))
    assert refusals(world, invite()) == [None, forbidden, missing, missing]
    assert refusals(world, invite(), hop=True) == [None, None, missing, missing]
    assert refusals(world, asserted) == [None, forbidden, missing, missing]
    assert refusals(world, asserted, hop=True) == [None, None, None, missing]
    assert refusals(world, world.rfc4474()) == [None, forbidden, None, None]
    assert refusals(world, world.shaken(attestation="B"), hop=True) == [None, None, missing, missing]


def test_a_refusal_says_what_was_wrong_with_the_signature(world):
    changed = world.rfc4474()
    changed.body += b"!"
    for request, refusal in [
        (world.rfc4474(url=world.page(b"")), (436, "Bad Identity Info")),
        (
            world.rfc4474(signer=authority().domain("atlanta.test", rsa_key())),
            (437, "Unsupported Credential"),
        ),
        (changed, (438, "Invalid Identity Header")),
        (world.rfc4474(age=4000), (403, "Stale Date")),
    ]:
        assert refusals(world, request, hop=True) == [None, None, refusal, refusal]


def test_connected_identity():
    response = invite().response(200, to_tag="2")
    assert named_party(response) is None
    response.add(PAI, f"Carol <{CAROL}>, <tel:+12025550101>")
    who = connected_identity(named_party(response), domain_vouches=True)
    assert (who.uri, who.name, who.number) == (CAROL, "Carol", "+12025550101")
    assert (who.trust, who.source) == ("asserted", "pai")
    assert connected_identity(named_party(response), domain_vouches=False).trust == "suspect"
    response.set(PAI, "Carol <sip:x7@anonymous.invalid>, <tel:+12025550101>")
    who = connected_identity(named_party(response), domain_vouches=True)
    assert (who.anonymous, who.name, who.number) == (True, None, None)
