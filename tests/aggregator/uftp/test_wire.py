"""Messages, their XML and their envelope, against the schema and against shapeshifter-uftp."""

from base64 import b64encode
from datetime import date
from decimal import Decimal

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.uftp import messages as m
from aggregator.uftp.codec import BadMessageError, from_xml, to_xml
from aggregator.uftp.sealing import MAX_BYTES, envelope_of, load_key, public_key, save_key, seal
from common.errors import BadInputError
from local_control.vocabulary import utc
from tests.support.pool import NOON
from tests.support.uftp import AGR, DSO, DSO_KEY, POINT, schema, secret_of

DAY = date(2026, 2, 11)
HEAD = m.header(DSO, AGR, NOON)
FLEX = HEAD | m.about(POINT, DAY, "Europe/Amsterdam")
ID, ISPS, AWKWARD = HEAD["message_id"], [m.PowerIsp(start=3, duration=2, power=-1500)], "<a b='&'>\"é\n"
SETTLED = m.SettlementIsp(
    start=3, baseline_power=9, ordered_flex_power=-2, actual_power=7, delivered_flex_power=-2
)
REQUEST = m.FlexRequest(
    **FLEX,
    isps=[m.RequestIsp(start=3, min_power=-9, max_power=-2, disposition="Requested")],
    revision=1,
    expiration_date_time=utc(NOON + 60),
)
OPTION = m.OfferOption(isps=ISPS, option_reference="a", price=m.money(1e-4), min_activation_factor="0.01")
ITEM = m.FlexOrderSettlement(isps=[SETTLED], period=DAY, congestion_point=POINT, price=2, net_settlement=2)
CONTRACT = m.ContractSettlement(
    periods=[m.ContractPeriod(period=DAY, isps=[m.ContractIsp(start=1, reserved_power=0)])]
)
OPENERS = [
    m.DPrognosis(**FLEX, isps=ISPS, revision=2),
    m.FlexReservationUpdate(**FLEX, isps=ISPS, contract_id="c", reference="r"),
    REQUEST,
    m.FlexOffer(**FLEX, options=[OPTION], currency="EUR", expiration_date_time=utc(NOON), unsolicited=True),
    m.FlexOfferRevocation(**HEAD, flex_offer_message_id=ID),
    m.FlexOrder(
        **FLEX,
        isps=ISPS,
        price=Decimal("1E+2"),
        currency="EUR",
        order_reference=AWKWARD,
        flex_offer_message_id=ID,
    ),
]
SETTLEMENT = m.FlexSettlement(
    **HEAD, orders=[ITEM], contracts=[CONTRACT], period_start=DAY, period_end=DAY, currency="EUR"
)
EVERY = [
    m.TestMessage(**HEAD),
    *OPENERS,
    *(m.response_to(each, HEAD, AWKWARD) for each in OPENERS),
    SETTLEMENT,
    m.response_to(SETTLEMENT, HEAD, statuses=[m.FlexOrderSettlementStatus(disposition="Accepted")]),
]


@pytest.mark.parametrize("message", EVERY, ids=lambda message: type(message).__name__)
def test_a_message_comes_back_whole_from_shapeshifter(message):
    from shapeshifter_uftp import transport

    theirs = transport.from_xml(seal(message, "DSO", DSO_KEY))
    read = transport.unseal_message(theirs.body, public_key(DSO_KEY))
    theirs.body = transport.seal_message(read, secret_of(DSO_KEY))
    assert envelope_of(transport.to_xml(theirs).encode()).opened([public_key(DSO_KEY)]) == message


def test_every_message_and_its_envelope_fit_the_schema():
    for message in *EVERY, m.TestMessageResponse(**HEAD):
        assert schema().is_valid(to_xml(message).decode()), message
        assert schema().is_valid(seal(message, "AGR", DSO_KEY).decode())


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ('Duration="1"', 'duration="4"', "ISP: has no attribute 'duration'"),
        ('MinPower="-9"', 'MinPower="-9_000"', "1/MinPower: must look like"),
        ('MinPower="-9"', f'MinPower="{"9" * 5000}"', "1/MinPower: must look like"),
        ('Start="3"', 'Start="0"', "1/Start"),
        ('Period="2026-02-11"', 'Period="1770768000"', "Period: must look like"),
        ("11:01:00+00:00", "11:01:00", "ExpirationDateTime: .*timezone"),
        (' Revision="1"', "", "Revision: Field required"),
        ("<ISP ", "<Isp ", "has no element 'Isp'"),
        ("FlexRequest", "Metering", "no message between"),
        ("</FlexRequest>", "", "not well-formed"),
        ("</FlexRequest>", "<a>" * 20_000 + "</a>" * 20_000 + "</FlexRequest>", "has no element 'a'"),
        ("</FlexRequest>", "<a/>" * 50_000 + "</FlexRequest>", "limit of 50000 tags"),
        ("<FlexRequest ", '<!DOCTYPE a [<!ENTITY b "c">]><FlexRequest ', "entities"),
    ],
    ids=lambda value: value[:24],
)
def test_xml_that_is_not_of_the_protocol_is_refused_with_the_place(right, wrong, cause):
    xml = to_xml(REQUEST).decode()
    with pytest.raises(BadMessageError, match=cause) as refusal:
        from_xml(xml.replace(right, wrong).encode())
    assert refusal.value.status == 400


def test_other_spellings_of_the_same_xml_are_read_alike():
    xml = to_xml(REQUEST).decode().replace("PT15M", "PT900S").replace('"2026-02-11"', '"2026-02-11+01:00"')
    xml = xml.replace("11:01:00+00:00", "12:01:00.000000000+01:00").replace('Start="3"', 'Start=" +3 "')
    xml = xml.replace("<FlexRequest ", '<FlexRequest xmlns:x="urn:x" x:schemaLocation="a" ')
    assert from_xml(xml.encode("utf-8-sig")) == REQUEST


def test_only_the_senders_key_opens_an_envelope():
    envelope, other = envelope_of(seal(REQUEST, "DSO", DSO_KEY)), public_key(Ed25519PrivateKey.generate())
    assert envelope.opened([other, public_key(DSO_KEY)]) == REQUEST
    for forged, key in [
        (envelope, other),
        (envelope._replace(xml=envelope.xml.replace(b"-9", b"-8")), public_key(DSO_KEY)),
        (envelope._replace(signature=b""), public_key(DSO_KEY)),
    ]:
        with pytest.raises(BadMessageError) as refusal:
            forged.opened([key])
        assert refusal.value.status == 401


@pytest.mark.parametrize(
    ("sealed", "status"),
    [
        (b"", 400),
        (to_xml(REQUEST), 400),
        (seal(REQUEST, "DSO", DSO_KEY).replace(b'Body="', b'Body="*'), 400),
        (seal(REQUEST, "DSO", DSO_KEY).decode().encode("utf-16"), 400),
        (seal(REQUEST, "DSO", DSO_KEY).replace(b"<Signed", b'<!DOCTYPE a [<!ENTITY b "c">]><Signed'), 400),
        (seal(REQUEST, "DSO", DSO_KEY) + b" " * MAX_BYTES, 413),
    ],
    ids=["empty", "unsigned", "not base64", "UTF-16", "entities", "too large"],
)
def test_a_bad_envelope_is_refused(sealed, status):
    with pytest.raises(BadMessageError) as refusal:
        envelope_of(sealed)
    assert refusal.value.status == status


def test_a_key_file_is_private_and_a_public_key_is_not_taken_for_one(tmp_path):
    save_key(path := tmp_path / "uftp.key", DSO_KEY)
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_text(path.read_text() + "\r\n", "utf-16")
    assert public_key(load_key(path)) == public_key(DSO_KEY)
    for wrong in public_key(DSO_KEY), b64encode(bytes(64)).decode(), "é", "":
        path.write_text(wrong)
        with pytest.raises(BadInputError, match="is no secret Ed25519 key"):
            load_key(path)
