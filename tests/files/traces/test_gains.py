"""Logs of a channel: gains, losses and received powers."""

import pytest

import convexsched as cs

PROBLEM = "channel = {bandwidth = 1, noise_power = 1}\nenergy = {unlimited = true}\n[fading]\n"
SENT = 'sent_power = "20 dBm"'
LOSS = 'kind = "loss"'
DB = 'unit = "dB"'


@pytest.fixture
def fading(save):
    def load(heading, values, *keys):
        save(f"time,{heading}\n" + "".join(f"{t},{value}\n" for t, value in enumerate(values)))
        text = "\n".join([PROBLEM + 'file = "trace.csv"', "column = 2", *keys])
        return cs.load_problem(save(text, "p.toml")).channel

    return load


@pytest.mark.parametrize(
    ("heading", "values", "keys"),
    [
        ("PathLoss_dB", [90, 100], [LOSS]),
        ("attenuation", [90, 100], [LOSS, DB]),
        ("PL", [1e9, 1e10], [LOSS]),
        ("loss [dB]", [100, 110], [LOSS, 'scale = "10 dB"']),
        ("path loss", [-90, -100], [DB]),
        ("RSSIdBm", [-70, -80], [SENT]),
        ("rsrp", [-70, -80], [SENT]),
        ("RSSI (dB)", [-70, -80], [SENT, 'unit = "dBm"']),
        ("level", [-100, -110], ['sent_power = "100 mW"', 'unit = "dBW"']),
        ("rx power (nW)", [0.1, 0.01], [SENT]),
        ("p", [1e-10, 1e-11], ["sent_power = 0.1"]),
    ],
)
def test_every_way_to_write_one_channel(fading, heading, values, keys):
    assert fading(heading, values, *keys).gains == pytest.approx([1e-9, 1e-10], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "keys",
    [f"gains = [90, 100]\n{LOSS}\n{DB}", f'gains = ["-70 dBm", "0.01 nW"]\n{SENT}'],
)
def test_inline_losses_and_received_powers(save, keys):
    problem = cs.load_problem(save(f"{PROBLEM}times = [0, 1]\n{keys}", "p.toml"))
    assert problem.channel.gains == pytest.approx([1e-9, 1e-10], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("heading", "values", "keys", "message"),
    [
        ("PATHLOSS", [90, 100], [DB], LOSS),
        ("rainAttenuation", [0.5, 3], [DB], LOSS),
        ("fspl", [1e9, 1e10], [], LOSS),
        ("link 3", [90, 100], [DB], LOSS),
        ("x", [-90, -100], [DB, LOSS], "would amplify"),
        ("x", [90, 100], [LOSS], DB),
        ("x", [1e9, 0], [LOSS], "row 3"),
        ("level (dBm)", [-70, -80], [], "sent_power"),
        ("level", [-70, -80], ['unit = "dBm"'], "sent_power"),
        ("level", [-70, -80], [SENT], 'unit = "dBm"'),
        ("level", [-70, -80], [SENT, DB], "not a unit of power"),
        ("rssi", [70, 80], [SENT], "none is negative"),
        ("rssi", [1e-10, 1e-11], [SENT], "none is negative"),
        ("level", [70, 80], [SENT], "row 3.*more than was sent"),
        ("rssi", [-70, -80], ["sent_power = 14"], "14 dBm"),
        ("rssi", [-70, -80], [SENT, LOSS], "remove one"),
    ],
)
def test_refusals(fading, heading, values, keys, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        fading(heading, values, *keys)


@pytest.mark.parametrize(
    ("heading", "values", "keys"),
    [
        ("rssi", [-45, 0, 0, 0, -52], [SENT]),
        ("rssi", [-128, 127, -127], [SENT]),
        ("WAP001", [-80, 100, -85], [SENT, 'unit = "dBm"']),
        ("RxLevel", [-60, -1, -62], [DB]),
        ("snr", [7, 127, -3], [DB]),
        ("snr", [7, -128, -3], [DB]),
        ("gain", [-95, 0, -99], [DB]),
        ("rssi", [-71, -128, -74], [SENT]),
        ("level", [-56, -256, -58], [SENT, 'unit = "dBm"']),
        ("loss", [48, 0, 55], [DB, LOSS]),
        ("loss", [110, 255, 120], [DB, LOSS]),
    ],
)
def test_nothing_heard_is_no_gain(fading, heading, values, keys):
    with pytest.raises(cs.InvalidProblemError, match=r"row 3.*missing"):
        fading(heading, values, *keys)
    assert fading(heading, values, *keys, 'missing = "zero"').gains[1] == 0
    skipped = fading(heading, values, *keys, 'missing = "skip"')
    assert skipped.times.tolist() == [0, len(values) - 1]


@pytest.mark.parametrize(
    ("heading", "values", "keys", "reminder"),
    [
        ("SINR", [2, 1], [], DB),
        ("gain", [12, 18.5, 7], [], DB),
        ("gain", [90, 100], [DB], LOSS),
        ("rssi", [-70, -80], [DB], "sent_power"),
        ("snr", [10, 20], [DB, LOSS], "remove kind"),
        ("gain", [0.3, 2.4, 1], [], None),
        ("gain", [0, -40, 0], [DB], None),
        ("gain", [0, -50, 0, -55], [DB], None),
        ("gain", [90, 100], [DB, 'kind = "gain"'], None),
        ("snr", [12, 0, 35], [DB], None),
        ("snr", [12, 18], ['unit = "1"'], None),
        ("snr_linear", [12, 18], [], None),
        ("rssi", [-128, -120, -99], [SENT], None),
        ("rssi", [2, 0, -3, -12, -30], [SENT], None),
    ],
)
def test_reminders(fading, heading, values, keys, reminder):
    source = fading(heading, values, *keys).source
    assert reminder in source if reminder else source.endswith(f"to {len(values)} s")


def test_a_zero_among_the_gains_of_a_short_link(fading):
    skipped = fading("gain", [-55, 0, -61, -58], DB, 'missing = "skip"')
    assert skipped.times.tolist() == [0, 2, 3]


@pytest.mark.parametrize(("powers", "reminded"), [((14, 8), True), ((14, 14), False)])
def test_a_sent_power_that_varies(fading, powers, reminded):
    source = fading("rssi,txPower", [f"-90,{power}" for power in powers], SENT).source
    assert ("'txPower' varies" in source) == reminded


def listed(save, gains, *keys, problem=PROBLEM):
    text = "\n".join([f"{problem}times = {list(range(len(gains)))}", f"gains = {gains}", *keys])
    return cs.load_problem(save(text, "p.toml")).channel


@pytest.mark.parametrize(
    ("gains", "keys", "message"),
    [
        ([90, 100], [LOSS], DB),
        ([-90, -100], [LOSS, DB], "would amplify"),
        ([-90, 0, -95], [SENT, 'unit = "dBm"'], r"gains\[1\]: 0 .*nothing heard"),
        (["-90 dBm", "0 dBm"], [SENT], r"gains\[1\]: '0 dBm' .*nothing heard"),
        ([70, 80], [SENT, 'unit = "dBm"'], r"gains\[1\].*more than was sent"),
    ],
)
def test_a_list_is_refused_as_a_column_is(save, gains, keys, message):
    with pytest.raises(cs.InvalidProblemError, match=message):
        listed(save, gains, *keys)


@pytest.mark.parametrize(
    ("gains", "keys", "reminder"),
    [
        ([90, 100], [DB], LOSS),
        ([12, 18.5, 7], [], DB),
        ([-95, 0, -99], [DB], "nothing heard"),
        ([12, 18.5, 7], ['unit = "1"'], None),
        ([1, 0, 0.25], [], None),
        (["10 dB", 0, 12], [], None),
        ([1, 2], ["scale = 0"], None),
    ],
)
def test_a_list_gets_the_reminders_of_a_column(save, gains, keys, reminder):
    source = listed(save, gains, *keys).source
    assert reminder in source if reminder else not source


def test_a_path_loss_that_may_count_twice(save):
    lossy = PROBLEM.replace("noise_power = 1", 'noise_density = 1, path_loss = "100 dB"')
    save("time,rssi\n0,-80\n1,-90\n")
    logged = save(f'{lossy}file = "trace.csv"\ncolumn = 2\n{SENT}', "log.toml")
    channel = cs.load_problem(logged).channel
    assert channel.source.startswith("trace.csv")
    assert "counts twice" in channel.source
    assert channel.gains == pytest.approx([1e-10, 1e-11], rel=1e-12, abs=0)
    assert "counts twice" in listed(save, [90, 100], LOSS, DB, problem=lossy).source
    assert not listed(save, [3, 12], LOSS, DB, problem=lossy).source
