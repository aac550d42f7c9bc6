"""Seeded mutations through the targets that benchmarks/fuzz.py gives to atheris."""

import random
import re

import pytest

from support import fuzzing


def mutated(seed, chance):
    raw = bytearray(seed)
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(raw) + 1)
        numbers = [match.span() for match in re.finditer(rb"-?\d[\d.]*", raw)]
        span, piece = chance.choice(
            [
                (chance.choice(numbers or [(0, 0)]), chance.choice(fuzzing.WORDS)),
                ((start, start), chance.choice(fuzzing.WORDS)),
                ((start, start + 1), chance.randbytes(1)),
                ((start, start + chance.randrange(16)), b""),
            ]
        )
        raw[slice(*span)] = piece
    return bytes(raw)


@pytest.mark.parametrize("name", fuzzing.TARGETS)
def test_mutated_input_gives_a_result_or_a_clear_error(name):
    chance, seeds = random.Random(0), fuzzing.TARGETS[name][1]()
    for _ in range(300):
        fuzzing.run(name, mutated(chance.choice(seeds), chance))


@pytest.mark.parametrize("name", fuzzing.TARGETS)
def test_the_seeds_are_sound(name):
    target, seeds = fuzzing.TARGETS[name]
    for seed in seeds():
        target(seed + b"\4\0" * (name == "framing"))
