"""A registrar's signed copy of its answer."""

import pytest

from harness.signed_requests import NOW, WEB_CA, authority, registration, rsa_key
from twisted_sipua.identity.signatures.signing import sign_registration

ROUTE = ("<sip:edge@atlanta.test;lr>", "<sip:home@atlanta.test;lr>")
REGISTRAR = WEB_CA.domain("atlanta.test", "ec")


def signed(signer=REGISTRAR, route=ROUTE, now=NOW):
    request, response = registration(*route)
    sign_registration(response, signer, now=now)
    return request, response


def test_good_answers(world):
    assert world.check_registration(*registration(*ROUTE)) is None
    assert world.check_registration(*signed()) is None
    assert world.check_registration(*signed(route=())) is None
    assert (
        world.check_registration(*signed(authority(parent=WEB_CA).domain("atlanta.test", rsa_key()))) is None
    )


def test_a_proxy_may_join_the_lines_or_wrap_the_body(world):
    request, response = signed()
    response.set("Service-Route", " , ".join(ROUTE))
    part = f"--outer\r\nContent-Type: {response.get('content-type')}\r\n\r\n".encode() + response.body
    response.set_body("multipart/mixed;boundary=outer", part + b"\r\n--outer--\r\n")
    assert world.check_registration(request, response) is None
    response.set("Service-Route")
    assert "differs" in world.check_registration(request, response)


@pytest.mark.parametrize(
    "route",
    [ROUTE[::-1], ROUTE[:1], (), (*ROUTE, "<sip:evil.test;lr>"), ("<sip:edge@atlanta.test>", ROUTE[1])],
)
def test_a_changed_route(world, route):
    request, response = signed()
    response.set("Service-Route", *route)
    assert world.check_registration(request, response) == (
        "The Service-Route is not used, because the registrar's signed answer fails a check: "
        "the Service-Route differs from the signed one."
    )


def test_a_route_changed_in_the_copy_too(world):
    request, response = signed()
    response.set("Service-Route", *(value.replace("edge", "evil") for value in ROUTE))
    response.body = response.body.replace(b"sip:edge", b"sip:evil")
    assert "changed after signing" in world.check_registration(request, response)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"signer": WEB_CA.domain("evil.test", "ec")}, "another domain"),
        ({"signer": authority("Web CA").domain("atlanta.test", "ec")}, "no valid chain"),
        ({"now": NOW - 3601}, "3601 s ago"),
        ({"now": NOW + 3601}, "in the future"),
    ],
)
def test_the_wrong_signer_or_time(world, options, reason):
    assert reason in world.check_registration(*signed(**options))


@pytest.mark.parametrize(
    "header",
    [
        ("Call-ID", "other"),
        ("CSeq", "3 REGISTER"),
        ("To", "<sip:bob@atlanta.test>"),
        ("From", "<sip:alice@atlanta.test>;tag=other"),
    ],
)
def test_the_answer_to_another_request(world, header):
    request, response = signed()
    request.set(*header)
    assert "answers another request" in world.check_registration(request, response)


def test_a_signed_refusal_passed_off_as_success(world):
    request, _ = registration()
    response = request.response(403, to_tag="2")
    sign_registration(response, REGISTRAR, now=NOW)
    response.status = 200
    assert "not a 2xx" in world.check_registration(request, response)


def test_a_damaged_signature(world):
    request, response = signed()
    response.body = response.body.replace(b"\r\n\r\nMII", b"\r\n\r\nAAA")
    assert "cannot be read" in world.check_registration(request, response)


@pytest.mark.parametrize(
    ("expects", "at_first", "later"), [(None, False, True), (True, True, True), (False, False, False)]
)
def test_a_signature_that_was_stripped(world, expects, at_first, later):
    def is_noticed(*, is_signed):
        request, response = registration("<sip:home.atlanta.test;lr>")
        if is_signed:
            sign_registration(response, WEB_CA.domain("atlanta.test", "ec"), now=NOW)
        return "lacks the signature" in (
            world.check_registration(request, response, expects_signature=expects) or ""
        )

    assert [is_noticed(is_signed=signed) for signed in (False, True, False)] == [at_first, False, later]
