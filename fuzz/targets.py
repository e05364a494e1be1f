"""Each parser's seeds, and a function that takes any bytes and lets only `InputError` pass."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from binascii import crc_hqx
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.config import Config, load_config
from dlmp.engine.schedule import Schedule
from dlmp.files.networks.matpower import read_matpower
from dlmp.streamer.c37118.wire import Kind
from dlmp.streamer.recording import read_recording
from dlmp.streamer.recording.draft import draft_config
from dlmp.streamer.recording.survey import Survey
from tests.support import pcaps
from tests.support.field import long_table, made_frames, market

_PLAIN = market()
_STATED = market(
    recording={"time_zone": "Europe/Berlin", "date_order": "day-first", "decimal": ","},
    device=[
        {"id": "pmu1", "direction": "reverse", "angle_unit": "radians", "current_scale": 2},
        {"id": "pmu2", "source": "2", "channels": {"v": "VA", "i": "IB"}},
    ],
)
_TABLES = """\
Export;;
time;pmu1.v_mag;pmu1.v_ang;pmu1.p_kw;pmu1.q_kvar
UTC;kV;deg;kW;kvar
13.06.2026 12:00:00,5;7,31;10,5;1.234,5;n/a

time,tag,value,unit,quality
1780315200.5,pmu1/v,7000+3j,V,Good
1780315200.5,pmu1/i,5∠30°,A,Bad

date\ttime\tL1MAG\tL1ANG\tL2MAG\tL2ANG\tL3MAG\tL3ANG\tI+
06/25/2026\t1:00:00 PM +02:00\t7\t0\t7\t-120\t7\t120\t(1-2j)

,pmu1,,pmu2,
time,v,i,v,i
1780315200000,1+1j,2j,3@4,5<6

1780315200000000000,1.5

time,device,phase,v,i
1780315200,pmu1,A,1+1j,2j

time,pmu,phasor,magnitude,angle
1780315200,pmu1,V1,7,0

time,price (ct/kWh)
2026-06-01T12:00:00Z,2.5
2026-06-01T12:15:00Z,-3

time,name,p_mw,q_mvar
2026-06-01T12:00:00Z,b1,0.1,0.05

time,b1.p_kw,b1.q_kvar
2026-06-01 12:00Z,1,2
"""
_CASE = b"""\
function mpc = case3
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % comment
  1 3 0 0 0 0 1 1 0 12.66 1 1.1 0.9;
  2 1 100 60 0 0 1 1 0 12.66 1 1.1 0.9
  3 1 50/3, 40 0 1e-1 1 1 0 12.66 1 1.1 ...
  0.9];
mpc.gen = [1 0 0 10 -10 1 100 1 Inf 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [1 2 0.09 0.05 0 0 0 0 0 0 1 -360 360; 2 3 0.5 0.25 0 1 0 0 1 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.1 20 0];
mpc.bus_name = {'a'; 'b'; 'c'};
"""
_CONVERSIONS = b"""\
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.85));
mpc.bus(2:end, [PD, QD]) = mpc.bus(2:end, [PD, QD]) ./ 1e3;
"""


def capture_seeds() -> list[bytes]:
    seeds = []
    for form, kind in ((0, Kind.CFG2), (1, Kind.CFG3), (15, Kind.CFG3), (2, Kind.CFG1)):
        frames = pcaps.stream_frames(_PLAIN, made_frames(3), kind=kind, form=form)
        datagrams = [pcaps.ethernet(pcaps.ipv4(17, pcaps.udp(frame))) for frame in frames]
        seeds += [b"".join(frames), pcaps.pcap(pcaps.segments(b"".join(frames), 300))]
        seeds.append(pcaps.pcapng(datagrams, link=1))
    return seeds


def parse_capture(data: bytes, folder: Path) -> None:
    """Half of the inputs get sound CRCs, or few changes would reach past the first check."""
    mended = bytearray(data)
    for found in re.finditer(rb"\xaa[\x01\x02\x21\x22\x31\x32\x52]", data * (sum(data) % 2)):
        end = found.start() + int.from_bytes(data[found.end() : found.end() + 2])
        if found.start() + 16 <= end <= len(data):
            mended[end - 2 : end] = crc_hqx(mended[found.start() : end - 2], 0xFFFF).to_bytes(2)
    _read(bytes(mended), folder)


def table_seeds() -> list[bytes]:
    table = long_table(made_frames(2))
    text, archive = table.to_csv(index=False).encode(), io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.csv", text)
    return [
        *(f"{sample}\n".encode() for sample in _TABLES.split("\n\n")),
        *(pack(text) for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)),
        archive.getvalue(),
        text.decode().encode("utf-16"),
        table[:2].to_parquet(compression=None, store_schema=False, write_statistics=False),
    ]


def parse_table(data: bytes, folder: Path) -> None:
    path = _read(data, folder)
    base = (_PLAIN, _STATED)[len(data) % 2]
    for name, key in (("substation", "price_file"), ("market", "forecast_file")):
        table = getattr(base, name).model_copy(update={key: path})
        with suppress(InputError):
            Schedule.load(base.model_copy(update={name: table}))


def parse_case(data: bytes, folder: Path) -> None:
    (path := folder / "case.m").write_bytes(data)
    with suppress(InputError):
        read_matpower(path)


def _read(data: bytes, folder: Path) -> Path:
    (path := folder / "pmu1.csv").write_bytes(data)
    config: Config = (_PLAIN, _STATED)[len(data) % 2]
    with suppress(InputError):
        for frames in read_recording(path, config=config, warn=lambda _: None):
            assert (frames.time_ns[1:] >= frames.time_ns[:-1]).all()
            assert frames.values.shape == (len(frames), 4)
            assert 0 <= frames.device.min() <= frames.device.max() < len(frames.devices)
    try:
        survey = Survey([path], config.recording)
    except InputError:
        return path
    survey.summary()
    (draft := folder / "draft.toml").write_text(draft_config(survey, "draft"), "utf-8")
    load_config(draft)
    return path


TARGETS: dict[str, tuple[Callable[[], list[bytes]], Callable[[bytes, Path], None]]] = {
    "c37118": (capture_seeds, parse_capture),
    "recordings": (table_seeds, parse_table),
    "matpower": (lambda: [_CASE, _CASE + _CONVERSIONS], parse_case),
}
