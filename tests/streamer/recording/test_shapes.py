"""Every shape of a recording gives the clean file's frames."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dlmp.common.errors import InputError
from dlmp.streamer.recording import VALUES, write_recording
from tests.support.field import (
    assert_same,
    long_table,
    made_frames,
    market,
    phasors,
    read,
    three_phases,
)

FRAMES = made_frames()
LONG = long_table(FRAMES)
MELTED = LONG.melt(["time", "device"], var_name="channel")
NESTED = LONG.pivot(index="time", columns="device").swaplevel(axis=1).sort_index(axis=1)
V, I = phasors(FRAMES)  # noqa: E741
KEYS = LONG[["time", "device"]]


def wide(pattern):
    return NESTED.set_axis([pattern.format(*pair) for pair in NESTED.columns], axis=1).reset_index()


def polar(names, values, suffixes=("MAG", "ANG")):
    columns = {}
    for name, value in zip(names, values, strict=True):
        columns |= {name + suffixes[0]: abs(value), name + suffixes[1]: np.angle(value, deg=True)}
    return columns


PHASES = [*three_phases(V, 0.01, 0.005), *three_phases(I, 0.05, 0.1)]
MICRO = KEYS.assign(**polar(["L1", "L2", "L3", "C1", "C2", "C3"], PHASES), LSTATE=0)
POWER = 3 * V * I.conj()
BY_PHASE = pd.concat(
    KEYS.assign(Phase=phase, **polar("vi", PHASES[k::3], ("_mag", "_ang")))
    for k, phase in enumerate("ABC")
)
BY_PHASOR = pd.concat(
    KEYS.assign(channel=name, magnitude=abs(x) / scale, phase=np.angle(x, deg=True), unit=unit)
    for name, x, scale, unit in (("V1", V, 1e3, "kV"), ("I1", I, 1, "A"))
)
TABLES = {
    "complex tags among others": pd.concat(
        KEYS.assign(tag=tag, value=list(map(str, values)))
        for tag, values in (
            ("v", V),
            ("i_mag", LONG.i_mag),
            ("i_ang", LONG.i_ang),
            ("x", KEYS.time),
        )
    ),
    "a row for each phase": BY_PHASE,
    "a row for each phasor": BY_PHASOR,
    "long": LONG,
    "by device": LONG.sort_values(["device", "time"]),
    "newest first": LONG[::-1],
    "upper case": LONG.rename(columns=str.upper).assign(DEVICE=LONG.device.str.upper()),
    "words": LONG.set_axis(
        ["Timestamp", "PMU", "Voltage Magnitude", "Voltage Angle", "I Mag", "I-Phase"], axis=1
    ),
    "other columns": LONG[LONG.columns[::-1]].assign(frequency=60.0, note="ok"),
    "units": KEYS.assign(
        **{"V mag (kV)": abs(V) / 1e3, "v_ang_rad": np.angle(V), "I_mag [kA]": abs(I) / 1e3},
        i_ang=LONG.i_ang,
    ),
    "amperes in the name": LONG.rename(columns={"v_mag": "v_mag_v", "i_mag": "i_mag_a"}),
    "wide": wide("{}.{}").assign(frequency=60.0),
    "wide, joined by underscores": wide("{}_{}"),
    "wide, device last": wide("{1}_{0}"),
    "a row for each channel": MELTED.sample(frac=1, random_state=0),
    "tags": MELTED.assign(tag=MELTED.device + "/" + MELTED.channel)[["tag", "time", "value"]],
    "micro-PMU": MICRO,
    "numbered phases": KEYS.assign(**polar(["V1", "V2", "V3", "I1", "I2", "I3"], PHASES)),
    "lettered phases": KEYS.assign(**polar(["VAN", "VBN", "VCN", "IA", "IB", "IC"], PHASES)),
    "sequences": KEYS.assign(
        **polar(["V0", "V1", "V2", "I+", "I-"], [V / 99, V, V / 50, I, I / 9], ("_mag", "_ang"))
    ),
    "line to line": KEYS.assign(
        **polar(["Vab", "Vbc", "Vca"], [PHASES[k] - PHASES[(k + 1) % 3] for k in range(3)]),
        **polar(["I"], [I]),
    ),
    "rectangular": KEYS.assign(v_re=V.real, v_im=V.imag, i_real=I.real, i_imag=I.imag),
    "complex": KEYS.assign(v=list(map(str, V)), i=[f"{x.real} {x.imag:+}i" for x in I]),
    "polar text": KEYS.assign(
        v=LONG.v_mag.astype(str) + "∠" + LONG.v_ang.astype(str) + "°", i=list(map(str, I))
    ),
    "power": LONG.drop(columns=["i_mag", "i_ang"]).assign(
        p_kw=POWER.real / 1e3, **{"Q (MVAr)": POWER.imag / 1e6}
    ),
    "current or power, by device": LONG.assign(
        i_mag=LONG.i_mag.where(LONG.device != "pmu2"),
        p_w=np.where(LONG.device == "pmu2", POWER.real, np.nan),
        q_var=POWER.imag,
    ),
}


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("shape", TABLES)
def test_one_table(tmp_path, shape, suffix):
    path = tmp_path / f"export{suffix}"
    (TABLES[shape].to_csv if suffix == ".csv" else TABLES[shape].to_parquet)(path, index=False)
    assert_same(read(path), FRAMES)


def _by_device(pattern, table=LONG):
    return {
        pattern.format(name): own.drop(columns="device") for name, own in table.groupby("device")
    }


def _by_channel(pattern):
    return {
        pattern.format(*key): own[["time", "value"]]
        for key, own in MICRO.melt(["time", "device"]).groupby(["device", "variable"])
    }


FOLDERS = {
    "a file for each device": _by_device("{}.csv"),
    "dated files": _by_device("{}_2026-06-01.csv", MICRO),
    "a folder for each device": _by_device("{}/export.csv"),
    "partitions": _by_device("device={}/part-0.parquet"),
    "a file for each channel": _by_channel("{}_{}.csv"),
    "channels in folders": _by_channel("{}/{}.parquet"),
    "a column for each device": {
        f"{name}.csv": LONG.pivot(index="time", columns="device", values=name).reset_index()
        for name in VALUES
    },
    "voltages and currents": {
        "volts.csv": LONG.drop(columns=["i_mag", "i_ang"]),
        "amps.csv": LONG.drop(columns=["v_mag", "v_ang"]),
    },
    "pieces, and an empty one": {"b.csv": LONG[:10], "a.parquet": LONG[10:], "c.csv": LONG[:0]},
}


@pytest.mark.parametrize("shape", FOLDERS)
def test_a_folder(tmp_path, shape):
    for name, table in FOLDERS[shape].items():
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        (table.to_csv if path.suffix == ".csv" else table.to_parquet)(path, index=False)
    for stray in ("README.txt", ".hidden.csv", "next.parquet.partial"):
        (tmp_path / stray).write_text("not data")
    assert_same(read(tmp_path), FRAMES)


def test_bare_series_whose_times_are_written_differently(tmp_path):
    for (device, channel), own in MELTED.groupby(["device", "channel"]):
        time_ns = FRAMES.time_ns[::3]
        own = own.assign(time=time_ns + 333 if channel == "v_mag" else time_ns / 1e9)
        own[["time", "value"]].to_csv(
            tmp_path / f"{device}.{channel}.csv", header=False, index=False
        )
    assert_same(read(tmp_path), FRAMES)


CSV = LONG.to_csv(index=False)
HEAD, *ROWS = CSV.splitlines(keepends=True)
BODY = "".join(ROWS)
GROUPS = "".join(f",{device},,," for device, _ in NESTED.columns[::4])
CHANNELS = "".join(f",{channel}" for _, channel in NESTED.columns)
TEXTS = {
    "semicolons and decimal commas": LONG.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": LONG.to_csv(index=False, decimal=","),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", " , "),
    "Windows lines": CSV.replace("\n", "\r\n"),
    "title rows": "sep=,\nFeeder 7, exported\nDate,2026-06-02\n\n" + CSV,
    "empty rows": "\n" + HEAD + "\n,,,,,\n" + ROWS[0] + "  \n\n" + "".join(ROWS[1:]) + ",,\n\x1a",
    "units row": HEAD + "UTC,,V,deg,A,°\n" + BODY,
    "joined files": HEAD + "".join(ROWS[:5]) + "\ufeff" + HEAD + "".join(ROWS[5:]),
    "trailing separators": HEAD + BODY.replace("\n", ",\n"),
    "unnamed index": CSV.removeprefix("time"),
    "typographic minus": CSV.replace(",-", ",\u2212"),
    "devices above channels": f"{GROUPS}\ntime{CHANNELS}\n" + NESTED.to_csv(header=False),
    "channels below devices": f"time{GROUPS}\n{CHANNELS}\n" + NESTED.to_csv(header=False),
    "pandas's two rows": NESTED.to_csv(),
}


@pytest.mark.parametrize("shape", TEXTS)
def test_text(tmp_path, shape):
    (path := tmp_path / "a.csv").write_bytes(TEXTS[shape].encode())
    assert_same(read(path), FRAMES)


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda b: pa.compress(b, "zstd", asbytes=True)],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_compressed_and_cut_short(tmp_path, pack, encoding):
    data = pack(CSV.encode(encoding))
    (path := tmp_path / "a.dat").write_bytes(data)
    assert_same(read(path), FRAMES)
    path.write_bytes(data[:-20])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_zip(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", CSV)
    assert_same(read(path), FRAMES)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", CSV)
    with pytest.raises(InputError, match="holds 2 files: unpack it"):
        read(path)


def test_a_code_page_must_be_stated(tmp_path):
    frames = made_frames(devices=("Süd", "Öst"))
    long_table(frames).to_csv(path := tmp_path / "a.csv", index=False, encoding="cp1252")
    with pytest.raises(InputError, match=r"line 2: the byte 0xFC .* \[recording\] encoding"):
        read(path, market(frames.devices))
    assert_same(read(path, market(frames.devices, recording={"encoding": "cp1252"})), frames)


def test_unusual_names_through_the_configuration(tmp_path):
    table = LONG.set_axis(["Zeit", "Gerät", "U", "U Winkel", "Strom", "Strom Winkel"], axis=1)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    names = dict(zip(VALUES, table.columns[2:], strict=True))
    options = {"time_column": "zeit", "device_column": "Gerät"}
    assert_same(
        read(path, market(recording=options, device=[{"id": "*", "channels": names}])), FRAMES
    )


def dated(path, names):
    local = pd.to_datetime(FRAMES.time_ns, utc=True).tz_convert("Europe/Berlin")
    times = dict(zip(names, (local.strftime("%d.%m.%Y"), local.strftime("%T.%f")), strict=True))
    table = pd.DataFrame(times).join(LONG.drop(columns="time"))
    path.write_text("Datum;10.03.2026\n" + table.to_csv(index=False, sep=";"), "utf-8")
    return path


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (("Datum", "Uhrzeit"), {}),
        (("Datum", "Uhrzeit"), {"time_column": "Uhrzeit"}),
        (("Date", "Heure"), {}),
        (("Data", "Ora"), {}),
        (("Дата", "Время"), {}),
        (("Nap", "time"), {"date_column": "nap"}),
        (("Nap", "Idő"), {"date_column": "Nap", "time_column": "Idő"}),
    ],
)
def test_dates_and_times_apart_in_any_language(tmp_path, names, options):
    config = market(recording={"time_zone": "Europe/Berlin", **options})
    assert_same(read(dated(tmp_path / "a.csv", names), config), FRAMES)


def test_times_without_their_dates_name_the_setting(tmp_path):
    with pytest.raises(InputError, match=r"has no date.*date_column"):
        read(dated(tmp_path / "a.csv", ("Nap", "time")), market(recording={"time_zone": "UTC"}))


def test_numbered_devices_are_not_taken_for_phases(tmp_path):
    frames = made_frames(devices=("1", "2", "3"))
    table = long_table(frames).pivot(index="time", columns="device")
    table.set_axis(map("_".join, table.columns), axis=1).to_csv(path := tmp_path / "a.csv")
    assert_same(read(path, market(frames.devices)), frames)


def test_a_historians_tags(tmp_path):
    tags = {key: f"PPA:{k}" for k, key in enumerate(NESTED.columns)}
    table = MELTED.assign(
        tag=[tags[key] for key in zip(MELTED.device, MELTED.channel, strict=True)]
    )
    table[["time", "tag", "value"]].to_csv(path := tmp_path / "a.csv", index=False)
    devices = [{"id": d, "channels": {c: tags[d, c] for c in VALUES}} for d in FRAMES.devices]
    assert_same(read(path, market(device=devices)), FRAMES)


def test_missing_and_doubted_values_are_nan(tmp_path):
    table = LONG.astype(str).assign(quality="Good")
    table.loc[[0, 1, 2], "v_mag"] = ["", "n/a", "#DIV/0!"]
    table.loc[3, "quality"] = "Bad input"
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert np.flatnonzero(np.isnan(read(path).values).any(axis=1)).tolist() == [0, 1, 2, 3]


def test_devices_at_their_own_rates_in_a_wide_table(tmp_path):
    kept = (FRAMES.device != 1) | (FRAMES.time_ns % 10**9 == 0)
    table = LONG[kept].pivot(index="time", columns="device")
    table.set_axis([f"{d} {c}" for c, d in table.columns], axis=1).to_csv(
        path := tmp_path / "a.csv"
    )
    assert_same(read(path), FRAMES.rows(kept))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_what_is_written_reads_back_exactly(tmp_path, name):
    frames = made_frames(devices=("=1+1", 'a,"b"', "-7", "née"), step_ns=33_333_333)
    write_recording(tmp_path / name, [frames.rows(slice(7)), frames.rows(slice(7, None))])
    assert_same(read(tmp_path / name, market(frames.devices)), frames, rtol=0)


REFUSED = [
    ("", "there are no rows"),
    (HEAD, "there are no rows"),
    (BODY, "line 1: .* header with a column 'time'"),
    (CSV.replace(",i_ang", ",other"), "no whole current.*'other'"),
    (CSV.replace("i_mag", "v_mag"), "two columns are named 'v_mag'"),
    (CSV.replace("v_mag", "v_mag (pu)"), "the unit is 'pu'.* voltage_scale"),
    (CSV.replace("i_mag,i_ang", "p,q"), "the unit is not given"),
    (CSV.replace("i_mag,i_ang", "p_mw (kW),q_mvar"), "the unit is 'kw' and 'mw'"),
    (CSV.replace("v_mag,v_ang", "L2MAG,L2ANG"), "no whole voltage"),
    (HEAD + "\n\n" + ROWS[0] + ",,\n" + ROWS[1].replace(",7", ",x7", 1), "line 6: v_mag 'x7"),
    (HEAD + ROWS[0] + "\n" + ROWS[1].replace(".", ",", 1), "line 4: .* has 7 cells"),
    (CSV + "Total,,1,2,3,4\n", "line 38: time 'Total' is not a time"),
    (HEAD + ROWS[0] + ROWS[1].replace("pmu2", ""), "line 3: device '' is empty"),
    (HEAD + ROWS[0].replace("pmu1", '"pmu1') + ROWS[1], "line 2: .* stray quote"),
    (LONG.assign(VM=1, voltage_mag=1).to_csv(index=False), "may hold the same quantity"),
    (pd.concat([MELTED, MELTED[:1].assign(value=1)]).to_csv(index=False), "has two values at"),
    (LONG.assign(v_ang=np.angle(V), i_ang=np.angle(I)).to_csv(index=False), "seem to be radians"),
    (CSV.replace("time,", "utc,").replace("device", "timestamp"), "each of .* time_column"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_refusals_name_the_file_and_the_cause(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(path)


def test_missing_files_and_empty_folders(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path / "a.csv")
    with pytest.raises(InputError, match="the folder holds no"):
        read(tmp_path)
