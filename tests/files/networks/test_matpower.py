import math
import random

import pytest

from dlmp.common.errors import InputError
from dlmp.files.networks.matlab_script import Script
from dlmp.files.networks.read import read_network
from dlmp.grid.participants import CostStep

CASE = """function mpc = three
%{
mpc.baseMVA = 1;
%}
mpc.version = '2';
mpc.baseMVA = 30/3;  % it's ten
mpc.bus = [ %% kW and kVAr
    20  1  100  -60  0  0.3  1  1  0  20/sqrt(4)  1  1.1  0.9
    7   3  0    0    0  0    1  1  0  10          1  1    1;
    5,  1, 2e2, 40,  0, 0,   1, 1, 0, 10, ...
        1, 1.05, .95;
    9   4  0    0    0  0    1  1  0  10          1  1.1  0.9;
];
mpc.gen = [
    7   0  0  Inf  -Inf  1.02  10  1  50/5  -50/5;
    5   0  0  0    0     1     10  0  1     0;
    5   0  0  0    -1    1     10  1  0     -2;
];
mpc.branch = [
    7   20  1  2  0.01  4  0  0  0     0   1  -360  360;
    20  5   2  1  0     0  0  0  1.05  30  1  -360  40;
    20  5   2  1  0     0  0  0  0     0   0  0     0;
];
mpc.gencost = [
    1  0  0  3  0    5   2  45  4  105;
    2  0  0  2  9    0   0  0   0  0;
    2  0  0  3  0.5  30  1  0   0  0;
];
mpc.bus_name = {'It''s 100% [a]'; 'b'; 'c'; 'd'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
LAST = CASE.count("\n") + 1


def read(folder, text, name="three.m", **options):
    (folder / name).write_text(text, **options)
    return read_network(folder / name)


def test_buses_keep_their_numbers_and_are_converted_by_the_files_own_statements(tmp_path):
    network = read(tmp_path, CASE)
    assert [bus.id for bus in network.buses] == ["7", "20", "5"]
    assert [bus.load for bus in network.buses] == pytest.approx([0, 0.1 - 0.06j, 0.2 + 0.04j])
    assert (network.buses[0].v_set_pu, network.buses[1].shunt) == (1.02, 0.3j)
    assert network.dead_buses == ("9",)


def test_branches(tmp_path):
    network = read(tmp_path, CASE)
    line, transformer, spare = network.branches
    assert (line.impedance, line.shunt_to) == pytest.approx((0.01 + 0.02j, 0.05j))
    assert (transformer.tap, transformer.shift) == pytest.approx((1.05, math.pi / 6))
    assert (spare.id, spare.closed) == ("20-5#2", False)
    assert [(n.kind, n.element, n.upper) for n in network.limits if n.kind != "voltage"] == [
        ("line_s", "7-20", 4),
        ("line_s", "7-20", 4),
        ("angle", "20-5", math.radians(40)),
    ]


def test_generators_and_their_costs(tmp_path):
    slack, load = read(tmp_path, CASE).units
    assert (slack.cost_fixed, slack.generator.cost_linear) == (5, 20)
    assert slack.generator.cost_steps == (CostStep(2, 30),)
    assert (slack.generator.p_min_mw, slack.generator.q_max_mvar) == (-10, math.inf)
    unit = load.generator
    assert (unit.id, unit.cost_quadratic, unit.cost_linear, unit.mvar_per_mw) == (
        "gen3",
        0.5,
        30,
        0.5,
    )


def test_the_first_version_of_the_format(tmp_path):
    old = CASE.replace("mpc = three", "[baseMVA, bus, gen, branch, areas, gencost] = three")
    assert read(tmp_path, old.replace("mpc.", "")).buses == read(tmp_path, CASE).buses


def test_windows_text_and_a_name_that_says_nothing(tmp_path):
    saved = read(tmp_path, CASE, "three.txt", encoding="utf-16", newline="\r\n")
    legacy = read(tmp_path, CASE.replace("it's ten", "Zoë's"), encoding="cp1252")
    assert saved.branches == legacy.branches == read(tmp_path, CASE).branches


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x = [1 -2 - 3, 4-1 +5]", [[1, -5, 3, 5]]),
        ("x = [2 (3) (1 -2)]", [[2, 3, -1]]),
        ("x = [-2^2 2^-1 2^3^2 8/4/2]", [[-4, 0.5, 64, 1]]),
        ("x = [1 2; 3 4]'; x = x(end, :) .* [1 10]", [[2, 40]]),
        ("x = [1:3; 6:-2:2]; x(x(:, 1) > 2, 2:end) = 0", [[1, 2, 3], [6, 0, 0]]),
        ("x = 1; if x > 1, for k = y(end), z(); end; end; if x, x = 2; end", [[2]]),
        ("define_constants; x = [ANGMAX MU_PMAX PC1 NCOST]", [[13, 22, 11, 4]]),
        ("x = sin(acos(0.8))*1d1\nreturn\nx = 0", [[pytest.approx(6)]]),
    ],
)
def test_arithmetic_is_matlabs(text, value):
    script = Script(text)
    script.run()
    assert script.names["x"].tolist() == value


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("disp('hello');", "statement that starts with 'disp'"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is not understood"),
        ("for k = 1:3, mpc.bus(k, PD) = 0; end", "starts with 'for'"),
        ("mpc.bus(9, PD) = 1;", "has no row 9"),
        ("mpc.branch(1, :) = [1 2];", "does not fit"),
        ("mpc.bus(:, PD) = mpc.bus(:, PD) * mpc.bus(:, QD);", "of these matrices"),
        ("mpc.dcline = [7 5 1];", "mpc.dcline is not supported"),
        ("mpc.reserves.req = 25;", "mpc.reserves.req is not supported"),
        ("x = 1:1e12;", "too long"),
        ("x = " + "(" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_statement_that_is_not_understood_is_refused_by_its_line(statement, message, tmp_path):
    with pytest.raises(InputError, match=rf"three\.m, line {LAST}: .*{message}"):
        read(tmp_path, CASE + statement)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100  -60", "100", "line 9: this row has 13 cells, and the one on line 8 has 12"),
        ("100  -60", "100  NaN", "line 8: .*QD is nan"),
        ("100  -60", "100  6O", "line 8: 'O' is not understood"),
        ("    9   4", "    5   4", "line 12: .*bus 5 is listed twice"),
        ("7   20  1", "7   21  1", "line 20: .*T_BUS is 21"),
        ("45  4  105", "45  4  50", "line 25: .*not convex"),
        ("3  0.5  30", "4  0.5  30", "line 27: .*no convex quadratic"),
        ("30  1  -360", "30  0  -360", "bus 5 has load or generation but no path"),
        ("7   3  0", "7   2  0", "no slack bus"),
        ("mpc.gen =", "gen =", "mpc.gen is missing"),
    ],
)
def test_a_fault_in_a_table_is_named(old, new, message, tmp_path):
    assert CASE.count(old) == 1
    with pytest.raises(InputError, match=message):
        read(tmp_path, CASE.replace(old, new))


def test_damaged_text_is_read_or_refused_but_never_crashes(tmp_path):
    chance, refused = random.Random(0), 0
    for _ in range(400):
        at = chance.randrange(len(CASE))
        patch = chance.choice(["", *"[](){}';,:=-^*/.%~0\n ", "1e999", "end", "[]", "'a'", "if "])
        try:
            read(tmp_path, CASE[:at] + patch + CASE[at + chance.choice([0, 1, 4, 9999]) :])
        except InputError:
            refused += 1
    assert 100 < refused < 390
