import json
import subprocess
import sys
import tomllib

import pytest

import convexsched as cs
from convexsched.files import load_problem
from convexsched.files.problems import input_files

CHANNEL = "[channel]\nbandwidth = 1e6\nnoise_power = 0.01\n"
ENERGY = "[energy]\ntimes = [0, 2]\namounts = [0.01, 0.005]\n"
PLAIN = CHANNEL + ENERGY
FILES = CHANNEL + '[energy]\nfile = "sun.csv"\n[data]\nfile = "log.csv"\n'


@pytest.fixture
def load(save):
    return lambda content, name="problem.toml": load_problem(save(content, name))


@pytest.mark.parametrize(
    ("name", "joules", "bits"), [("paper-fig9", 0.06, 5.44e6), ("paper-fig10", 2.5e-4, 3e4)]
)
def test_bundled_example(name, joules, bits):
    problem = load_problem(name)
    assert (problem.energy.total, problem.data.total) == pytest.approx((joules, bits), rel=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_any_encoding_and_line_ends(load, encoding, suffix):
    text = "format_version = 1\n" + PLAIN + 'unit = "µJ"\n'
    if suffix == "json":
        text = json.dumps(tomllib.loads(text), indent=1, ensure_ascii=False)
    problem = load(text.replace("\n", "\r\n").encode(encoding), f"problem.{suffix}")
    assert problem.energy.amounts == pytest.approx([1e-8, 5e-9], rel=1e-14, abs=0)
    assert (problem.channel, problem.data) == (cs.AWGN(1e6, 0.01), None)


def test_every_table_with_units(load):
    problem = load(
        """
        channel = {bandwidth = "1 MHz", noise_density = "-160 dBm/Hz", path_loss = "110 dB"}
        energy = {times = [0, "30 s", 1], amounts = [1, 2, "3 J"], unit = "mJ", time_unit = "min"}
        data = {times = [0], amounts = [5], unit = "kB", scale = 2}
        fading = {times = [0, 1], gains = [0, -10], unit = "dB", time_unit = "h"}
        [constraints]
        battery_capacity = "1 mWh"
        peak_power = "20 dBm"
        max_delay = inf
        circuit_power = 0
        """
    )
    assert problem.channel.noise_power == pytest.approx(0.01, rel=1e-14)
    assert problem.channel.times.tolist() == [0, 3600]
    assert problem.channel.gains == pytest.approx([1, 0.1], rel=1e-14)
    assert problem.energy.times.tolist() == [0, 30, 60]
    assert problem.energy.amounts.tolist() == [0.001, 0.002, 3]
    assert problem.data.total == 80000
    assert problem.constraints == (cs.BatteryCapacity(3.6), cs.PeakPower(0.1), cs.CircuitPower(0))


def test_power_law(load):
    text = "[channel]\ncoefficient = 2\nexponent = 0.5\n" + ENERGY
    assert load(text).channel == cs.PowerLaw(2, 0.5)


@pytest.mark.parametrize(
    ("text", "energy", "data"),
    [
        (FILES, [0, 7200], [3600]),
        ("start = 2024-06-01T09:00:00\n" + FILES, [3600, 10800], [7200]),
        ('start = "2024-06-01 10:30"\n' + FILES, [5400], [1800]),
        ('start = "30 min"\nduration = "2 h"\n' + FILES, [5400], [1800]),
        ('duration = "90 min"\n' + FILES, [0], [3600]),
        (FILES + 'start = "2024-06-01 10:59"\n', [0, 7200], [60]),
        ("start = 2024-06-01\n" + FILES + "step = 5\n", [36000, 43200], [0]),
    ],
)
def test_tables_share_time_zero(load, save, text, energy, data):
    save("time,amount\n2024-06-01 10:00,1\n2024-06-01 12:00,1\n", "sun.csv")
    save("time,amount\n2024-06-01 11:00,8\n", "log.csv")
    problem = load(text)
    assert (problem.energy.times.tolist(), problem.data.times.tolist()) == (energy, data)
    assert "log.csv, column 'amount': 1 row" in problem.data.source


def test_plain_dates_beside_unix_time_need_a_zone(load, save):
    save("time,amount\n1717236000,1\n", "sun.csv")  # 10:00 UTC
    save("time,amount\n2024-06-01 13:00,8\n", "log.csv")
    with pytest.raises(cs.InvalidProblemError, match="set timezone"):
        load(FILES)
    assert load(FILES + 'timezone = "+02:00"').data.times.tolist() == [3600]


def test_energy_in_bits_is_refused(load, save):
    save("time,amount (bit)\n0,1\n", "sun.csv")
    with pytest.raises(cs.InvalidProblemError, match=r"\[energy\].*sun.csv.*does not give energy"):
        load(FILES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2\nnew = 1\n" + PLAIN, "format_version is 2.*upgrade"),
        (PLAIN + "[constraint]", "unknown key 'constraint'; did you mean 'constraints'"),
        ('deadline = "3 h"\n' + PLAIN, "deadline is no key of a problem file; give --deadline"),
        (PLAIN.replace("0.01\n", "-90\n", 1), 'may be in decibels; write "-90 dBm"'),
        (PLAIN + "scal = 2", r"\[energy\]: unknown key 'scal'; did you mean 'scale'"),
        (PLAIN + "[constraints]\nbattery = 1", "did you mean 'battery_capacity'"),
        (PLAIN + '[constraints]\npeak_power = "1 J"', "peak_power.*not a unit of power"),
        (PLAIN + "[constraints]\npeak_power = 10 mW", "line 8.*quote a number with its unit"),
        (PLAIN + "[fading]\ntimes = [1]\ngains = [1]", r"\[fading\].*must include 0"),
        (PLAIN + 'kind = "rate"', "kind applies only to a table"),
        (PLAIN + 'file = "a.csv"', "either file, or times and amounts"),
        (PLAIN + "[data]", r"\[data\]: times is missing"),
        ("start = 2024-06-01\n" + PLAIN, "start is set, but applies to no table"),
        ("data = 5\n" + PLAIN, r"\[data\]: expected a table"),
        (PLAIN.replace("0.005", "nan"), r"\[energy\]: amounts\[1\] is nan"),
        (PLAIN.replace("0.005", "-1"), r"amounts\[1\] is -1"),
        (PLAIN.replace("0.005", "true"), r"amounts\[1\] is True"),
        (PLAIN.replace("0.005", "0,005"), "not valid TOML"),
        (PLAIN.replace(", 0.005", ""), "times has 2 entries but amounts has 1"),
        (PLAIN.replace("noise_power", "noise_density"), "found bandwidth, noise_density; give"),
        (PLAIN.replace("noise_power", "path_loss = 110\nnoise_density"), 'write "110 dB"'),
        (PLAIN.replace("noise_power", 'path_loss = "-110 dB"\nnoise_density'), "amplify"),
        (CHANNEL, r"\[energy\] is missing"),
        (FILES, r"\[energy\]: cannot read .*sun.csv"),
        ('{"channel": {"bandwidth": 1, "bandwidth": 2}}', "'bandwidth' is given twice"),
        ('{"channel": ' + "[" * 100_000, "not valid JSON"),
    ],
    ids=lambda value: value[-40:],
)
def test_bad_problem_names_the_file_and_cause(load, text, message):
    with pytest.raises(cs.InvalidProblemError, match=r"problem\.toml.*" + message):
        load(text)


def test_unknown_example():
    with pytest.raises(cs.InvalidProblemError, match="did you mean 'paper-fig9'"):
        load_problem("paper_fig9")


def test_plain_numbers_load_no_heavy_library():
    code = (
        "import sys; from convexsched import files; files.load_problem('paper-fig9');"
        "files.units.parse_quantity('1e-3', 'time', 'flag');"
        "print(*{'pandas', 'pint', 'cvxpy', 'matplotlib', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


FLOW = CHANNEL + '[energy]\ntimes = [0, 1, 3]\npowers = [2, "1 W"]\n'
GAINS = FILES + '[fading]\nfile = "link.csv"\n'


def test_inline_flow(load):
    flow = load(FLOW + 'unit = "mW"\ntime_unit = "min"\ninitial = "5 mJ"\nscale = 2').energy
    assert (flow.times.tolist(), flow.powers.tolist()) == ([0, 60, 180], [0.004, 2])
    assert flow.initial == 0.005


def test_mains_power_with_deadlines(load):
    packets = 'times = [5]\namounts = [2]\nunit = "byte"\n'
    text = f"{CHANNEL}[energy]\nunlimited = true\n[data]\n{packets.replace('5', '0')}"
    problem = load(f"{text}[deadlines]\n{packets}")
    (due,) = problem.constraints
    assert problem.energy is None
    assert (type(due), due.times.tolist(), due.amounts.tolist()) == (cs.Deadlines, [5], [16])


def test_every_table_from_a_file_shares_time_zero(save):
    tables = [
        save("time,amount\n2024-06-01 10:00,1\n2024-06-01 12:00,2\n", "sun.csv"),
        save("time,amount\n2024-06-01 11:00,8\n", "log.csv"),
        save("time,gain (dB)\n2024-06-01 09:00,0\n2024-06-01 09:30,-10\n", "link.csv"),
        save("time,amount\n2024-06-01 13:00,8\n", "due.csv"),
    ]
    text = GAINS.replace("[data]", 'kind = "flow"\ninitial = 3\n[data]')
    path = save(text + 'unit = "dB"\n[deadlines]\nfile = "due.csv"', "problem.toml")
    problem = load_problem(path)
    assert (problem.energy.times.tolist(), problem.energy.initial) == ([3600, 10800, 18000], 3)
    assert problem.data.times.tolist() == [7200]
    assert (problem.channel.times.tolist(), problem.channel.gains.tolist()) == ([0, 1800], [1, 0.1])
    assert problem.constraints[0].times.tolist() == [14400]
    assert "link.csv" in problem.channel.source
    assert "due.csv" in problem.constraints[0].source
    assert input_files(path) == [path, *tables]


def test_first_row_of_any_clock_is_time_zero(load, save):
    save("amount\n1\n2\n", "sun.csv")
    save("time,amount\n502,8\n", "log.csv")
    save("time,gain\n500,1\n505,2\n", "link.csv")
    problem = load('start = "first"\n' + GAINS.replace("[data]", "step = 1\n[data]"))
    found = [part.times.tolist() for part in (problem.energy, problem.data, problem.channel)]
    assert found == [[0, 1], [2], [0, 5]]


@pytest.mark.parametrize(
    ("gains", "keys", "message"),
    [
        ("time,gain_dB\n0,3\n1,6\n", "", 'set unit = "dB"'),
        ("time,gain\n0,-3\n1,-6\n", "", 'set unit = "dB"'),
        ("time,gain (dBm)\n0,-3\n1,-6\n", 'unit = "dB"', "a gain is a ratio"),
        ("time,gain\n5,1\n6,2\n", "", "begins 5 s after time zero"),
        ("time,node,gain\n0,a,1\n0,b,2\n1,a,1\n1,b,2\n", "", "where"),
        ("time,gain\n0,1\n1,2\n", 'kind = "rate"', "kind.*gain.*loss"),
    ],
)
def test_doubtful_gains_are_refused(load, save, gains, keys, message):
    save("time,amount\n0,1\n", "sun.csv")
    save("time,amount\n0,1\n", "log.csv")
    save(gains, "link.csv")
    with pytest.raises(cs.InvalidProblemError, match=r"\[fading\].*" + message):
        load(GAINS + keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "unlimited = true", "unlimited = true and no other key"),
        (CHANNEL + '[energy]\nunlimited = "yes"', "unlimited = true and no other key"),
        (CHANNEL + "[energy]\nunlimited = false", "times is missing"),
        (PLAIN + "initial = 1", "either amounts, or powers"),
        (FLOW + 'unit = "mJ"', "not a unit of power"),
        (FLOW.replace(", 3]", "]"), "one more time than powers"),
        (PLAIN + "[data]\ntimes = [0, 1]\npowers = [1]", "unknown key 'powers'"),
        (PLAIN + '[data]\nfile = "log.csv"\nkind = "flow"', "only energy can be a flow"),
        (
            PLAIN + '[deadlines]\ntimes = [1]\namounts = ["1 J"]',
            r"\[deadlines\].*not a unit of data",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_node_is_refused(load, save, text, message):
    save("time,amount\n0,1\n1,1\n", "log.csv")
    with pytest.raises(cs.InvalidProblemError, match=message):
        load(text)
