"""Who gets in, and what is open to all."""

import re

from aggregator.alarms import Trouble
from aggregator.page.api import PARTS
from common.access import TRIES_EACH, Access, new_code


def test_only_the_login_and_health_are_open(open_office):
    stranger, routes = open_office().client(Cookie="osb_operator=zz.y"), [r for p in PARTS for r in p.route]
    assert {each.path for each in routes if each.public} == {
        *("/api/session", "/api/health", "/api/health/leader", "/metrics")
    }
    for each in routes:
        path = re.sub(r"\{\w+(:.*?\})?\}", "1", each.path)
        assert each.public or stranger(path, method=each.method)["status"] == 401, each


def test_a_person_is_added_logs_in_and_is_removed(office):
    code = office.do(lambda pool: pool.osb("person", "add", "Trésorier")).stdout.strip()
    treasurer, engineer = office.client(), office.person("engineer")
    login = {"name": " trésorier", "password": office.password}
    assert treasurer("session", login)["status"] == 401
    assert treasurer("session", login | {"name": "engineer", "code": code})["code"] == "wrong_code"
    assert treasurer("session", login | {"code": code}) == ""
    assert treasurer("session")["person"] == "Trésorier"
    assert office.client()("session", login | {"code": code})["code"] == "wrong_code"

    assert "own login" in engineer("people/Engineer", method="DELETE")["detail"]
    assert engineer("people/Tr%C3%A9sorier", method="DELETE") == {}
    assert treasurer("members")["status"] == 401
    assert ("engineer", "removed a person", "Trésorier") in office.log()
    listed = office.do(lambda pool: pool.osb("person", "list")).stdout
    assert [line.split()[0] for line in listed.splitlines()] == ["engineer", "operator"]
    assert not engineer("session", method="DELETE")["admitted"]


def test_a_new_code_sets_a_forgotten_password_and_ends_the_old_sessions(office):
    old, new = office.person(), office.client()
    code = office.program("people", {"name": "TREASURER"})["code"]
    assert old("session")["admitted"]
    assert new("session", {"name": "treasurer", "password": "another one", "code": code}) == ""
    assert (old("session")["admitted"], new("session")["admitted"]) == (False, True)
    assert ("API key", "gave a new code", "treasurer") in office.log()


def test_no_name_passes_for_another_in_the_books(open_office):
    program = open_office().program
    for name in "", "Operator", "api  KEY", "MQTT", "root (terminal)", "a\0", "x" * 65, "a/b":
        assert program("people", {"name": name})["status"] == 422, name
    assert program("people")["people"] == []


def test_the_shared_login_works_until_it_is_retired(office):
    shared, login = office.client(), {"password": office.password}
    assert shared("session", login | {"code": Access(office.folder).expect(new_code())}) == ""
    assert shared("members", {"id": "m-101"}) == {"id": "m-101"}
    assert ("operator", "member", "m-101") in office.log()
    assert "only login" in office.do(lambda pool: pool.osb("person", "remove", "operator")).stderr

    assert office.person()("people/operator", method="DELETE") == {}
    assert shared("members")["status"] == 401
    assert shared("session", login | {"code": Access(office.folder).expect(new_code())})["code"] == "retired"
    assert not shared("session")["shared"]


def test_logging_in_as_oneself_gives_no_more_tries_at_anothers_password(open_office):
    office = open_office()
    office.person("treasurer")
    engineer, guess = office.person("engineer"), {"name": "treasurer", "password": "a guess"}
    for _ in range(TRIES_EACH):
        assert engineer("session", guess)["status"] == 401
        assert engineer("session", {"name": "engineer", "password": office.password}) == ""
    assert engineer("session", guess)["status"] == 429


def test_health_and_metrics_name_no_home_and_no_order(open_office):
    office = open_office(homes=["home-17"])
    alarm = "short:order:for-home-17", Trouble("home-17 is short", 900)
    office.do(lambda pool: pool.controller.alarms.set(*alarm, pool.time))
    health, metrics = office.client()("health"), office.client()("/metrics")
    assert [health[key] for key in ("healthy", "leading", "connected")] == [True, True, False]
    assert {'osb_pool_alarms{kind="short:order"} 1.0', "osb_pool_homes 1.0"} < set(metrics.splitlines())
    assert "home-17" not in f"{health}{metrics}"
    office.service.stepped_at -= 100
    assert not office.client()("health")["healthy"]


def test_a_standby_logs_people_in_and_names_the_leader(office):
    assert office.client()("health/leader")["leading"]
    office.do(lambda pool: pool.books.put("leader", "http://127.0.0.1:1/"))
    office.lead(False)
    person = office.person()
    for refusal in person("pool"), person("bids"), person("homes/a"), person("order", {}):
        assert (refusal["status"], refusal["leader"]) == (503, "http://127.0.0.1:1/")
    assert office.client()("health/leader")["status"] == 503
    assert "osb_pool_leading 0.0" in office.client()("/metrics")
    assert (person("summary")["leading"], person("boxes")["total"]) == (False, 2)
