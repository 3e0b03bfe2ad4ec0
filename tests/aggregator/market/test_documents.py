"""A market's file as people save it, and what they are told when it is wrong."""

import pytest

from aggregator.market.auction import Auction, hold
from aggregator.market.bids import Market
from aggregator.market.clearing import clear
from aggregator.market.documents import MAX_BYTES, read_document
from common.errors import BadInputError
from tests.support.manual import ROOT
from tests.support.processes import osb

EXAMPLE = ROOT / "config/markets/day-ahead.json"
TEXT = EXAMPLE.read_text()
OPPOSITE = '0.3}, {"id": "x", "role": "dso", "power_w": [0, 1, 0], "eur_kwh": 1}'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_encoding_letter_case_and_odd_spaces_change_nothing(tmp_path, encoding):
    text = TEXT.replace("power_w", "Power_W").replace("dso", "DSO").replace(": ", ":\N{NO-BREAK SPACE}")
    (path := tmp_path / "m.json").write_text(text, encoding, newline="\r\n")
    assert read_document(path, Market) == read_document(EXAMPLE, Market)


def test_numbered_ids_exponents_and_the_room_that_a_congested_slot_lacks_are_taken(tmp_path):
    text = TEXT.replace('"a"', "7").replace("10000", "1e4").replace("[0, 0, 15000]", "[-1e4, -2e4, 15000]")
    (path := tmp_path / "m.json").write_text(text)
    result = clear(read_document(path, Market))
    assert (result.accepted, result.welfare_eur) == (["grid", "7", "e"], 5)


def test_a_stated_kappa_is_computed_again_and_a_speck_of_power_is_refused(tmp_path):
    text, path = EXAMPLE.with_name("auction.json").read_text(), tmp_path / "a.json"
    path.write_text(text.replace('"eur_mw": 8', '"eur_mw": 8, "kappa": 1'))
    assert hold(read_document(path, Auction)).cost_eur == pytest.approx(1381.33, abs=0.005)
    path.write_text(text.replace("50000000", "1e-320"))
    with pytest.raises(BadInputError, match=r"bids\[0\].power_w: must be greater than or equal to 1,"):
        read_document(path, Auction)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (TEXT, "", ": is empty"),
        (TEXT, "[]", ": must be an object"),
        (TEXT, "[" * 100_000, ", line 1, column 17: is nested deeper than 16"),
        (TEXT, TEXT[:-3], "the file ends too early"),
        ("3.0}", "3,5}", ", line 8, column 53: is not valid JSON"),
        ("3.0}", "3,5}", "write numbers with a decimal point"),
        ("15000", "15,000", "no thousands separator"),
        ('"c"', '"c\N{NO-BREAK SPACE}1"', "or odd space, and has U+00A0"),
        ("15000]", "15000,]", "no comma may follow the last entry"),
        ('"c"', "'c'", "use straight double quotes"),
        ("30000", "NaN", ": offers[3].power_w[2]: must be a finite number, not nan"),
        ("30000", "1e999", ": offers[3].power_w[2]: must be a finite number"),
        ("30000", "9" * 5000, ": offers[3].power_w[2]: must be a finite number"),
        ("30000", "1e12", ": offers[3].power_w[2]: must be less than or equal to 100000000000"),
        ("30000", "true", ": offers[3].power_w[2]: must be a valid number, not True"),
        ("30000", '"30 kW"', ": offers[3].power_w[2]: must be a valid number, not '30 kW'"),
        (", 30000", "", ": offers[3].power_w: has 2 slots, and requests[0].power_w has 3"),
        ("30000", "0, " * 400 + "0", ": offers[3].power_w: has more than the limit of 400 entries"),
        ("0, 15000", "15000", ": spare_w: has 2 slots"),
        ("15000", "-1", ": spare_w[2]: is below 0, but the grid operator asks nothing there"),
        (
            "[0, 0, 15000]",
            "15000",
            ": spare_w: must be a list in square brackets, with a number for each slot",
        ),
        ('"eur": 3', '"note": 3', ": offers[2].note: unknown key; the known ones are id, power_w, eur"),
        ('"c"', "1.10", ": offers[2].id: must be a valid string, not 1.1"),
        ('"c"', "true", ": offers[2].id: must be a valid string, not True"),
        ('"eur": 3', '"euro": 3', ": offers[2].euro: unknown key; the nearest known one is 'eur'"),
        ("spare_w", "spare_kw", ": spare_kw: unknown key; the nearest known one is 'spare_w'"),
        (', "eur": 3.0', "", ": offers[2].eur: is missing"),
        ('"eur": 3', '"eur": 1, "eur": 3', ": offers[2].eur: is given twice"),
        ('"eur": 3', '"EUR": 1, "eur": 3', ": offers[2].eur: is given twice"),
        ('"c"', '"grid"', ": offers[2].id: 'grid' is also the id of requests[0]"),
        ('"c"', '"\\u001b[2J"', ": offers[2].id: must hold no control character"),
        ('"dso"', '"tso"', ": requests[0].role: must be 'dso' or 'brp', not 'tso'"),
        ("0.3}", OPPOSITE, ": requests[1].power_w[1]: the grid operator asks the opposite in requests[0]"),
        ("3600", "15", ": step_s: must be greater than or equal to 60"),
        ("3600", '3600, "baseline_w": [1, 2, 3]', ": start: is missing"),
        ("3600", '3600, "start": "2030-01-01 10:00"', ": start: must be an ISO 8601 time with an offset"),
    ],
    ids=lambda text: text[:20],
)
def test_a_malformed_file_gets_the_place_and_the_cause(tmp_path, old, new, message):
    (path := tmp_path / "m.json").write_text(TEXT.replace(old, new))
    with pytest.raises(BadInputError) as refusal:
        read_document(path, Market)
    assert message in str(refusal.value)
    assert str(refusal.value).startswith(str(path))


def test_the_command_refuses_an_oversized_file_in_one_line(tmp_path):
    with (path := tmp_path / "m.json").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    done = osb("market", "clear", path, "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith(f"m.json: is larger than the limit of {MAX_BYTES} bytes\n")
