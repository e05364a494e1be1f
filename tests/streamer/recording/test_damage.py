"""The fuzzer's targets on seeded damage: any fault must be an `InputError`."""

import random

import pytest

from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_files(tmp_path, name):
    seeds, parse = TARGETS[name]
    draw = random.Random(0)
    for seed in seeds() * 3:
        data = bytearray(seed)
        for _ in range(draw.randint(1, 3)):
            at, other = draw.randrange(len(data)), draw.randrange(len(seed))
            data[at : at + draw.randint(0, 2)] = seed[other : other + draw.randint(0, 2)]
        parse(bytes(data), tmp_path)
