"""Mutated input gives an answer or an InputError, and nothing else. IMDPBRIDGE_FUZZ sets the number of rounds."""

import os
import random
import re
from contextlib import suppress

import numpy as np
import pytest
from conftest import DATA, SMALL_STUDY, slow_except
from support import AXES, CLEAN, MODEL, RECORDED

from abstraction.logs.read import read_log
from imdpbridge import InputError, Result, Study, build, check, export, load_model, map_values, run, save_model

ROUNDS = int(os.environ.get("IMDPBRIDGE_FUZZ", "300"))
WORDS = """-1 0 1 0.5 1e999 nan 1e-320 99999999999999999999 1/0 null true [] {} é ² @model state action
P Pmax X U F G W R <= => <=> "goal" const label"""
SPLINTERS = [*WORDS.encode().split(), *(bytes([byte]) for byte in b"[](){},:;=\"'\\\n\r\t #!&|<>?\0\xff")]


def mutants(original, seed):
    rng = random.Random(seed)
    tokens = re.findall(rb"[\w.]+|.", original, re.DOTALL)
    places = [at for at, token in enumerate(tokens) if any(b"".join(tokens[max(at - 8, 0) : at + 8]))]
    for _ in range(ROUNDS):
        changed = list(tokens)
        for at in rng.sample(places, rng.choice([1, 1, 2, 3])):
            new = rng.choice(
                [
                    b"",
                    rng.choice(SPLINTERS),
                    rng.choice(SPLINTERS),
                    rng.choice(tokens),
                    tokens[at] + rng.choice(SPLINTERS),
                ]
            )
            changed[at] = new[: len(tokens[at])].ljust(len(tokens[at])) if b"ustar" in original else new
        yield b"".join(changed)


def accepted(path, read):
    """How many mutants of a file were read."""
    count = 0
    for mutant in mutants(path.read_bytes(), path.name):
        path.write_bytes(mutant)
        with suppress(InputError):
            read()
            count += 1
    return count


def test_the_property_parser(tmp_path):
    path = tmp_path / "p.props"
    path.write_text(
        'const int k = 2;\nlabel "g" = !"goal";\n"n": Pmax=? [ "g" W<=k (P>0.5 [ X "goal" ] => true) ];\n'
        '(Pminmax=? [ G "g" ])<1'
    )
    assert (
        0
        < accepted(path, lambda: export(MODEL, tmp_path / "m.drn", path) and check(MODEL, path, checker="bundled"))
        < ROUNDS
    )


@pytest.mark.parametrize(
    ("model", "name"), [(".tra", ".tra"), (".tra", ".lab"), (".drn", ".drn"), (".umb", ".umb"), (".umb", ".grid.json")]
)
def test_the_model_readers(tmp_path, small_study, model, name):
    save_model(build(small_study) if "grid" in name else MODEL, tmp_path / f"m{model}")
    assert (
        0
        < accepted(
            tmp_path / f"m{name}",
            lambda: check(load_model(tmp_path / f"m{model}"), "Pmax=? [ X true ]", checker="bundled"),
        )
        < ROUNDS
    )


@pytest.mark.parametrize(
    "name", ["prism/non-zero.log", "prism/strategy.txt", "storm/scheduler.json", "storm/printed.txt"]
)
def test_the_value_readers(tmp_path, name):
    (path := tmp_path / "values").write_bytes((DATA / name).read_bytes())
    assert 0 < accepted(path, lambda: map_values(RECORDED, path)) < ROUNDS


def test_the_log_reader(tmp_path):
    (path := tmp_path / "log.csv").write_text(CLEAN)
    assert 0 < accepted(path, lambda: read_log(path, AXES, None)) < ROUNDS


@pytest.mark.parametrize(
    ("header", "time"),
    slow_except(
        [
            ("time", "2024-10-27T0{0}:00:00+01:00"),
            ("date,time", "13/01/2024,{0}:30 PM"),
            ("year,month", "2024,{0}"),
            ("t", "{0}"),
        ],
        "date,time",
    ),
)
def test_the_reader_of_logs_with_times(tmp_path, header, time):
    rows = [f"{time.format(1 + row // 2)},{'ab'[row % 2]},{row}" for row in range(8)]
    (path := tmp_path / "log.csv").write_text("\n".join([f"{header},room,x", *rows]))
    assert 0 < accepted(path, lambda: read_log(path, ["x"], None)) < ROUNDS


def test_the_reader_of_numpy_logs(tmp_path):
    np.savez_compressed(path := tmp_path / "log.npz", x=np.arange(9.0))
    assert accepted(path, lambda: read_log(path, ["x"], None)) < ROUNDS


def test_the_reader_of_sharpened_bounds(small_study, tmp_path):
    run(small_study, out=tmp_path / "out")
    assert accepted(tmp_path / "out" / "sharpened.npz", lambda: Result.load(tmp_path / "out").at([1.0])) < ROUNDS


def test_the_study_reader(small_study):
    small_study.write_text(
        SMALL_STUDY + '[abstraction]\nbandwidth = 0.5\nmean = "auto"\n[lipschitz]\nbound = 1\n[starts]\na = { x = 1 }\n'
    )
    assert 0 < accepted(small_study, lambda: build(Study.load(small_study))) < ROUNDS


@pytest.mark.parametrize("name", ["result.json", "strategy.json"])
def test_the_result_reader(tmp_path, name):
    for file in (DATA / "version-1").glob("*.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes())
    assert 0 < accepted(tmp_path / name, lambda: Result.load(tmp_path)) < ROUNDS
