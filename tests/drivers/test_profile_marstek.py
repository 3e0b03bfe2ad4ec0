import pytest

GEN_2, GEN_3 = "marstek-venus-e-gen2", "marstek-venus-e-gen3"
REMOTE, LOCAL, STOP = (6, 42000, [21930]), (6, 42000, [21947]), (6, 42010, [0])


def venus(bench, profile, work_mode, **options):
    """Remote control and the work mode are one setting: each ends the other."""
    battery = bench.modbus(profile, {42000: 21947, 43000: work_mode}, **options)

    def one_setting(function, address, words):
        if (function, address, words) == REMOTE:
            battery.holding[43000] = 1
        elif address == 43000:
            battery.holding[42000] = 21947

    battery.on_write = one_setting
    return battery


@pytest.mark.parametrize(
    ("profile", "words", "power_w", "soc"),
    [
        (GEN_2, {32104: 64, 32202: 0xFFFF, 32203: 0xF830}, 2000, 0.64),
        (GEN_2, {32104: 31, 32203: 780}, -780, 0.31),
        (GEN_3, {34002: 645, 30006: 0xF830}, 2000, 0.645),
        (GEN_3, {34002: 312, 30006: 780}, -780, 0.312),
    ],
)
def test_readings(bench, profile, words, power_w, soc):
    bench.modbus(profile, words)
    bench.run("battery").until("battery", power_w=power_w, soc=soc)


def test_generation_3_follows_a_power_and_returns_to_the_owners_mode(bench):
    battery = venus(bench, GEN_3, work_mode=0)
    bench.run("battery")
    assert bench.writes_for("battery", power_w=1500) == [REMOTE, (6, 42020, [1500]), (6, 42010, [1])]
    assert bench.writes_for("battery", power_w=4000) == [(6, 42020, [2500])]
    assert bench.writes_for("battery", power_w=-800) == [REMOTE, (6, 42021, [800]), (6, 42010, [2])]
    assert bench.writes_for("battery", power_w=0) == [REMOTE, STOP]
    assert bench.writes_for("battery", release=True) == [STOP, (6, 43000, [0]), LOCAL]
    assert [battery.holding[address] for address in (42000, 42010, 43000)] == [21947, 0, 0]


def test_the_release_writes_a_work_mode_that_reads_the_same(bench):
    venus(bench, GEN_3, work_mode=1)
    bench.run("battery").write("battery", power_w=-800)
    assert bench.writes_for("battery", release=True) == [STOP, (6, 43000, [1]), LOCAL]


def test_generation_2_takes_modes(bench):
    battery = venus(bench, GEN_2, work_mode=1)
    bench.run("battery")
    assert bench.writes_for("battery", mode=3) == [REMOTE, (6, 42020, [2500]), (6, 42010, [1])]
    assert bench.writes_for("battery", mode=2) == [STOP]
    assert bench.writes_for("battery", mode=1) == [(6, 42020, [0]), (6, 43000, [1]), LOCAL]
    assert bench.writes_for("battery", mode=2) == [REMOTE]
    bench.running.write("battery", release=True)
    assert battery.holding == {42000: 21947, 42010: 0, 42020: 0, 43000: 1}
