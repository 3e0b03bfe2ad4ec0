"""A released aggregator's books, and a released authority's register."""

import csv
import time
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from aggregator.authority.register import RefusedError, Register
from aggregator.settings import load_settings
from common.enrolment import Application, Token
from common.keys import load_certificate, load_key, new_key
from local_control.vocabulary import SLOT_S
from tests.support.pool import NOON, PaperHome, PaperPool, report
from tests.support.processes import osb

EVENING = NOON + 7 * 3600


def test_unpaid_reports_are_paid_once_and_paid_ones_never_again(released):
    state, homes = released / "pool", {"home-17": PaperHome(), "home-18": PaperHome()}
    first_run = {path: path.read_bytes() for path in (state / "statements").rglob("*.csv")}
    pool = PaperPool(homes, state, EVENING + 60)
    pool.say("home-17", "report", report(NOON - 86_400, 2000, 2000))
    pool.controller.books.commit()

    def settle():
        return osb("aggregator", "settle", "--config", released / "pool.toml", "--state", state).stdout

    assert settle().startswith("Run 2: 0.45 EUR to 2 members, for 2 reports")
    totals = csv.DictReader((state / "statements/run-2/totals.csv").read_text().splitlines())
    assert {row["home"]: row["pay_eur"] for row in totals} == {"home-17": "0.15", "home-18": "0.3"}
    assert settle().startswith("Nothing")
    assert len(first_run) == 3
    assert first_run == {path: path.read_bytes() for path in first_run}


def test_orders_bids_and_the_homes_records_are_still_there(released):
    pool = PaperPool({"home-17": PaperHome(), "home-18": PaperHome()}, released / "pool", EVENING + SLOT_S)
    pool.settings = load_settings(released / "pool.toml")
    pool.restart()
    assert list(pool.controller.live) == ["activate", "cap", "prices", "weather", "cancel"]
    assert pool.controller.bid(int(EVENING // SLOT_S) + 4).up_w == 1700
    assert pool.controller.pool.requested_wh[:2].round().tolist() == [2934, 3905]
    pool.run(60)
    assert pool.delivered_w == pytest.approx(-500, rel=0.1)


def application(key, secret=""):
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    return Application(request=request.public_bytes(Encoding.PEM).decode(), secret=secret)


def test_the_register_knows_its_boxes_tokens_and_revocations(released, monkeypatch):
    folder = released / "authority"
    listed = osb("authority", "list", "--state", folder).stdout
    assert listed == (released / "printed/authority-list.txt").read_text()

    monkeypatch.setattr(time, "time", datetime(2027, 3, 1, tzinfo=UTC).timestamp)  # before the token expires
    register, rules = Register(folder), (folder / "access").read_text()
    revoked = x509.load_pem_x509_crl((folder / "revoked.pem").read_bytes())
    register.tell_broker()
    assert set(rules.splitlines()) <= set((folder / "access").read_text().splitlines())
    assert [each.serial_number for each in x509.load_pem_x509_crl((folder / "revoked.pem").read_bytes())] == [
        revoked[0].serial_number
    ]

    renewed = register.renew(application(load_key(released / "config/box.key")))
    assert renewed.id == "home-17"
    trusted = load_certificate(released / "config/authority.pem")
    x509.load_pem_x509_certificate(renewed.certificate.encode()).verify_directly_issued_by(trusted)

    secret = Token.read((released / "unused-token.txt").read_text().splitlines()[-1]).secret.hex()
    assert register.enrol(application(new_key(), secret)).id == "home-19"
    with pytest.raises(RefusedError, match="has been used"):
        register.enrol(application(new_key(), secret))
