"""The keys of a real sensor: modes, a load, leakage and periodic traffic."""

import pytest

import convexsched as cs
from convexsched.files.problems import input_files

MODES = '[channel]\npowers = ["10 dBm", "2 mW"]\nrates = ["2 kB/s", 300]\n'
FLOW = MODES + "[energy]\ntimes = [0, 4, 9]\npowers = [3, 0]\n"
LUMPS = MODES + "[energy]\ntimes = [0]\namounts = [3]\n"
MAINS = MODES + "[energy]\nunlimited = true\n"


@pytest.fixture
def load(save):
    return lambda content: cs.load_problem(save(content, "problem.toml"))


def test_modes_keep_their_order_and_may_fade(load):
    channel = load(FLOW + '[fading]\ntimes = [0, 2]\ngains = ["0 dB", "-10 dB"]').channel
    assert channel.gains.tolist() == [1, 0.1]
    assert channel.channel.powers.tolist() == [0.01, 0.002]
    assert channel.channel.rates.tolist() == [16000, 300]


def test_a_power_law_may_fade(load):
    text = FLOW.replace(MODES, "[channel]\ncoefficient = 2\nexponent = 0.5\n")
    problem = load(text + "[fading]\ntimes = [0]\ngains = [9]")
    assert cs.max_throughput(problem, 4).bits == pytest.approx(4 * 2 * (9 * 3) ** 0.5)


@pytest.mark.parametrize(
    ("keys", "times", "powers"),
    [
        ('times = [1, 2, 3]\npowers = [1, "2 W"]\nunit = "mW"', [1, 2, 3], [0.001, 2]),
        ('power = "3 µW"', [0, 9], [3e-6]),
        ('power = 2\nunit = "mW"\nstart = 1\nuntil = 2\ntime_unit = "h"', [3600, 7200], [0.002]),
        ('file = "mcu.csv"\ncolumn = "I"\nunit = "mA"\nscale = "3 V"', [0, 2, 4], [0.003, 0.015]),
    ],
)
def test_the_forms_of_a_load(load, save, keys, times, powers):
    save("time,I (mA)\n0,1\n2,5\n", "mcu.csv")
    (found,) = load(f"{FLOW}[load]\n{keys}").constraints
    assert (type(found), found.times.tolist()) == (cs.Load, times)
    assert found.powers == pytest.approx(powers, rel=1e-15)


def test_a_traced_load_shares_time_zero_and_says_what_was_read(save):
    sun = save("time,amount\n2024-06-01 10:00,1\n2024-06-01 11:00,2\n", "sun.csv")
    mcu = save("time,amount\n2024-06-01 10:30,0.1\n2024-06-01 11:00,0.2\n", "mcu.csv")
    text = f'{MODES}[energy]\nfile = "sun.csv"\nkind = "flow"\n[load]\nfile = "mcu.csv"'
    (found,) = cs.load_problem(path := save(text, "problem.toml")).constraints
    assert found.times.tolist() == [1800, 3600, 5400]
    assert "mcu.csv" in found.source
    assert input_files(path) == [path, sun, mcu]


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ("times = [2, 1]", [1, 2]),
        ("step = 3", [3, 6, 9]),
        ("step = 0.1\nuntil = 0.3", [0.1, 0.2, 0.3]),
        ("step = 0.3\nuntil = 1", [0.3, 0.6, 0.9]),
        ("start = 1.7e9\nstep = 0.1\nuntil = 1700000000.2", [1700000000.1, 1700000000.2]),
    ],
)
def test_a_leak_closes_each_step_and_one_at_the_end_counts(load, keys, times):
    (found,) = load(f'{FLOW}[leakage]\nshare = "2%"\n{keys}').constraints
    assert (found.times.tolist(), found.share) == (times, 0.02)


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ("step = 3", [0, 3, 6]),
        ("step = 0.3\nuntil = 2.1", [0, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8]),
        ('start = "30 s"\nstep = 1\nuntil = 2\ntime_unit = "min"', [30, 90]),
        ("step = 100", [0]),
    ],
)
def test_a_packet_opens_each_step(load, keys, times):
    data = load(f'{FLOW}[data]\namount = "12 B"\n{keys}').data
    assert (data.times.tolist(), data.amounts.tolist()) == (times, [96] * len(times))


def test_a_flow_needs_no_battery(load):
    problem = load(FLOW + "[constraints]\nbattery_capacity = 0")
    assert cs.max_throughput(problem, 9).bits == pytest.approx(4 * 16000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FLOW.replace(", 300", ""), r"\[channel\]: powers has 2 entries and rates has 1"),
        (FLOW.replace('"2 mW"', "-3"), r'\[channel\]: powers\[1\] is -3.*"-3 dBm"'),
        (FLOW.replace('"2 mW"', '"-2 mW"'), r"\[channel\]: powers\[1\] is -0.002"),
        (FLOW.replace("kB/s", "kB"), r"rates\[0\].*not a unit of data rate"),
        (FLOW.replace("rates", "bandwidth"), "or powers, rates"),
        (FLOW + "[load]\npower = -1", r"\[load\]: power is -1"),
        (FLOW + "[load]\npower = [1]", r"\[load\]: power is \[1\]"),
        (FLOW + "[load]\npowers = [1]", r"\[load\]: times is missing"),
        (FLOW + "[load]\ntimes = [0, 1]\npowers = [1, 1]", r"\[load\].*one more time than powers"),
        (FLOW + "[load]\ntimes = [0, 1]\npowers = [-1]", r"\[load\]: powers\[0\] is -1"),
        (FLOW + "[load]\ntimes = [0, 1]\npowers = [1]\nuntil = 3", "until does not go with times"),
        (FLOW + "[load]\npower = 1\nuntil = 0", r"\[load\]: until is 0 s"),
        (FLOW + '[load]\nfile = "a.csv"\nkind = "total"', r"\[load\]: kind is 'total'"),
        (FLOW + '[load]\nfile = "a.csv"\npower = 1', "remove power"),
        (FLOW + "[load]", r"\[load\]: times is missing; give times and powers; or power"),
        (LUMPS + "[load]\npower = 1", r"\[load\]: until is missing"),
        (FLOW + "[leakage]\nshare = 2\nstep = 1", r"\[leakage\].*share is 2"),
        (FLOW + "[leakage]\nshare = -0.1\ntimes = [1]", r"\[leakage\].*share is -0.1"),
        (FLOW + "[leakage]\nstep = 1", r"\[leakage\]: share is missing"),
        (FLOW + "[leakage]\nshare = 0.1\ntimes = [1]\nstep = 1", "step does not go with times"),
        (FLOW + "[leakage]\nshare = 0.1\nstep = 0", r"\[leakage\]: step is 0"),
        (FLOW + "[leakage]\nshare = 0.1\nstep = 10", r"\[leakage\]: step is 10 s, so nothing"),
        (FLOW + '[leakage]\nshare = 0.1\nstep = "1 µs"', r"\[leakage\]: step is 1 µs.*limit"),
        (FLOW + "[leakage]\nshare = 0.1\nstep = 1e-320", r"\[leakage\]: step is.*limit"),
        (FLOW + '[leakage]\nfile = "a.csv"', r"\[leakage\]: unknown key 'file'"),
        (MAINS + "[leakage]\nshare = 0.1\ntimes = [1]", "leakage.*battery"),
        (FLOW + '[load]\npower = "30 uA"', "multiply a current by the supply voltage"),
        (FLOW + "[data]\namount = 1\nperiod = 1", "unknown key 'period'; did you mean 'step'"),
        (FLOW + "[data]\nzzz = 1", "expected one of 'times', .*, 'until', 'file'$"),
        (FLOW + "[data]\namount = 1", r"\[data\]: step is missing"),
        (FLOW + "[data]\namount = 1\nstep = 1e-9", r"\[data\]: step is 1 ns.*limit"),
        (FLOW + "[data]\namount = 1\nstep = 1\nuntil = inf", r"\[data\]: until is inf"),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_input_names_the_key(load, text, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        load(text)
