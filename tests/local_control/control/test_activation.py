import pytest

from local_control.vocabulary import SLOT_S
from tests.support.bench import HOUR_S, Bench, home_without


@pytest.mark.parametrize(("side", "limit"), [("up", "min_w"), ("down", "max_w")])
@pytest.mark.parametrize("share", [0.5, 1.0])
def test_an_activation_is_held_at_the_meter_and_reported(side, limit, share):
    bench = Bench.learned(step_s=20)
    start = bench.next_slot
    baseline_w, limit_w = bench.offered("baseline_w", start), bench.offered(limit, start)
    ack = bench.activate(start, **{side: share})
    bench.run_until(start + SLOT_S)

    asked_w = share * (limit_w - baseline_w)
    assert abs(asked_w) > 500
    assert bench.grid_w(start) - baseline_w == pytest.approx(asked_w, rel=0.05)
    (report,) = bench.messages["report"]
    assert (report.start.timestamp(), report.commands) == (start, [ack.id])
    assert getattr(report.requested_wh, side) == pytest.approx(abs(asked_w) / 4, abs=0.01)
    moved_wh = getattr(report.delivered_wh, side) + getattr(report.additional_wh, side)
    assert moved_wh == pytest.approx(abs(bench.grid_w(start) - baseline_w) / 4, abs=0.02)


def test_a_home_with_only_on_off_loads_delivers_what_it_offers():
    bench = Bench.learned(home_without("battery"))
    asked_w = delivered_w = 0
    for turn in range(8):
        start, (side, limit, sign) = bench.next_slot, [("up", "min_w", -1), ("down", "max_w", 1)][turn % 2]
        bench.run_until(start - 60)
        baseline_w = bench.offered("baseline_w", start)
        wanted_w = sign * (bench.offered(limit, start) - baseline_w)
        bench.activate(start, **{side: 1.0})
        bench.run_until(start + 1.5 * HOUR_S)
        asked_w += wanted_w
        delivered_w += min(sign * (bench.grid_w(start) - baseline_w), wanted_w)
    assert asked_w > 5000
    assert delivered_w > 0.9 * asked_w


def test_the_baseline_is_kept_when_nothing_is_asked():
    bench = Bench.learned(step_s=20)
    for _ in range(6):
        start = bench.next_slot
        bench.run_until(start - 20)
        baseline_w = bench.offered("baseline_w", start)
        bench.run_until(start + SLOT_S)
        assert bench.grid_w(start) == pytest.approx(baseline_w, abs=60)
    assert bench.messages["report"] == []


def test_the_newest_activation_counts_and_the_older_resumes():
    bench = Bench.learned(step_s=10)
    start, offer = bench.next_slot, bench.offer
    baseline_w, min_w, max_w = (bench.offered(field, start) for field in ("baseline_w", "min_w", "max_w"))
    older = bench.activate(start, up=0.4)
    newer = bench.send("activate", offer=offer.id, start=start + 300, end=start + 600, down=0.4)
    bench.run_until(start + SLOT_S)
    for begin, limit_w in (0, min_w), (300, max_w), (600, min_w):
        assert bench.grid_w(start + begin, 300) == pytest.approx(0.6 * baseline_w + 0.4 * limit_w, abs=120)
    assert bench.messages["report"][0].commands == [older.id, newer.id]


def test_cancel_ends_it_now_and_only_its_time_is_settled():
    bench = Bench.learned(step_s=10)
    start = bench.next_slot
    baseline_w, min_w = bench.offered("baseline_w", start), bench.offered("min_w", start)
    ack = bench.activate(start, HOUR_S, up=0.5)
    bench.run_until(start + 300)
    assert bench.send("cancel", target=ack.id).status == "accepted"
    bench.run_until(start + 2 * SLOT_S)
    assert bench.grid_w(start + 300, 600) == pytest.approx(baseline_w, abs=80)
    (report,) = bench.messages["report"]
    assert report.requested_wh.up == pytest.approx(0.5 * (baseline_w - min_w) * 300 / 3600, abs=0.01)


@pytest.mark.parametrize("cleanly", [True, False])
def test_an_activation_resumes_after_a_restart(cleanly):
    bench = Bench.learned(step_s=10)
    start = bench.next_slot
    bench.plant.heat_pump.own_setpoint_c = 19.5  # or the release would start its compressor, and lock it
    ack = bench.activate(start, up=0.6)
    bench.run_until(start + 400)
    bench.restart(cleanly)
    bench.run_until(start + SLOT_S)
    (report,) = bench.messages["report"]
    assert report.commands == [ack.id]
    assert report.delivered_wh.up > 0.88 * report.requested_wh.up > 0


def test_telemetry_is_quick_only_during_a_service():
    bench = Bench.learned(step_s=2)
    start = bench.next_slot
    bench.activate(start, 120, down=0.3)
    bench.run_until(start + 480)
    times = [message.time.timestamp() - start for message in bench.messages["telemetry"]]
    assert [time for time in times if time >= 0] == [*range(0, 120, 4), *range(120, 481, 60)]
