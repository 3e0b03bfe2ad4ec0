import json
from contextlib import closing

import jsonschema
import pytest

from agent.storage.store import Store
from scripts.schemas import FOLDER, schemas
from simulator.demo import HOME_FILE
from simulator.home import VirtualHome
from tests.support.bench import START, iso
from tests.support.processes import osb
from tests.support.reports import archived, reports, statement


def steps(start, count, inbox=()):
    plant = VirtualHome(start - 60)
    for index in range(count):
        time = start + 60 * index
        yield {"time": iso(time), "readings": plant.run_until(time), "inbox": inbox if index == 1 else []}


def cosim(state, lines):
    text = "".join((line if isinstance(line, str) else json.dumps(line)) + "\n" for line in lines)
    result = osb("cosim", "--config", HOME_FILE, "--state", state, text=text)
    return result, [json.loads(line) for line in result.stdout.splitlines()]


def published(answers, topic):
    return [sent["payload"] for answer in answers for sent in answer["outbox"] if sent["topic"] == topic]


def test_each_line_is_answered_and_the_end_releases_every_device(tmp_path):
    result, answers = cosim(tmp_path / "a", steps(START, 20))
    assert (result.returncode, result.stderr, len(answers)) == (0, "", 21)
    assert published(answers[:1], "offer")
    assert answers[-1]["commands"] == {
        name: {"release": True} for name in ("heat_pump", "hot_water", "battery")
    }
    assert cosim(tmp_path / "b", steps(START, 20))[0].stdout == result.stdout


def test_an_offer_outlives_the_process_and_every_message_fits_its_schema(tmp_path):
    offer = published(cosim(tmp_path, steps(START, 2))[1], "offer")[0]
    window = {"start": iso(START + 900), "end": iso(START + 1800)}
    command = {"type": "activate", "id": "a", "offer": offer["id"], "up": 1.0, **window}
    _, answers = cosim(tmp_path, steps(START + 120, 30, [command]))
    assert published(answers, "ack") == [{"id": "a", "status": "accepted"}]
    jsonschema.validate(command, schemas()["command-activate.json"])
    for topic in "status", "offer", "telemetry", "ack", "report":
        jsonschema.validate(published(answers, topic)[0], schemas()[f"{topic}.json"])


def test_the_published_schemas_are_those_of_the_code():
    assert {path.name: json.loads(path.read_text()) for path in FOLDER.iterdir()} == schemas(), (
        "run make schemas"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "is not JSON"),
        ("[]", "must be a JSON object"),
        ({"time": "noon"}, "time: must be an ISO 8601 time"),
        ({"time": iso(START), "inbox": {"a": 1}}, "inbox: must be a list"),
    ],
)
def test_a_bad_line_is_named_and_the_devices_are_still_released(tmp_path, line, cause):
    result, answers = cosim(tmp_path, [*steps(START, 1), line])
    assert result.returncode == 2
    assert result.stderr.startswith(f"osb: standard input, line 2: {cause}")
    assert answers[-1]["commands"]["battery"] == {"release": True}


def test_receipts_resends_and_statements_are_taken(tmp_path):
    past = reports(150)
    with closing(Store(tmp_path)) as store:
        store.write(archived(past[:-1]), past[-3:])
    inbox = [
        {"type": "receipt", "id": "r", "reports": [past[-2].start.isoformat()]},
        {"type": "resend", "id": "s", "since": past[10].start.isoformat()},
        statement(1),
    ]
    _, answers = cosim(tmp_path, steps(START, 4, inbox))
    for command in inbox:
        jsonschema.validate(command, schemas()[f"command-{command['type']}.json"])
    assert published(answers, "ack") == [{"id": name, "status": "accepted"} for name in ("s", "jansen-1")]
    assert published(answers, "report") == [report.model_dump(mode="json") for report in past[10:]]
    assert len(published(answers[:2], "report")) == 100
    with closing(Store(tmp_path)) as store:
        assert list(store.waiting_reports()) == [past[-3], past[-1]]
        assert store.load()["state"]["statements"]["kept"][0]["paid_eur"] == 1.23
