"""A damaged checkpoint gives way to the one before, and never to a wrong state."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from model_run import Model

from irkpetsc.errors import InputError, IrkpetscWarning

MODEL = Model()


def edit_record(file, age, old, new):
    attributes = file["checkpoint"].attrs
    name = f"record_{(attributes['current'] + age) % 2}"
    assert old in attributes[name]
    attributes.modify(name, np.bytes_(attributes[name].replace(old, new)))


def last_row(file, age):
    attributes = file["checkpoint"].attrs
    record = json.loads(attributes[f"record_{(attributes['current'] + age) % 2}"])
    return record["first_row"] + len(record["arrays"]) - 1


def zeros(file, age=0):
    file["checkpoint/rho"][last_row(file, age)] = 0


def one_bit(file):
    u, row = file["checkpoint/u"], last_row(file, 0)
    u[row, 4, 6] = np.nextafter(u[row, 4, 6], 0)


def swapped_fields(file):
    rho, u, row = file["checkpoint/rho"], file["checkpoint/u"], last_row(file, 0)
    rho[row], u[row] = u[row], rho[row]


DAMAGE = {
    "zeros": zeros,
    "one bit": one_bit,
    "swapped fields": swapped_fields,
    "wrong time": lambda file: edit_record(file, 0, b'"t": 1.125', b'"t": 1.124'),
    "wrong step": lambda file: edit_record(file, 0, b'"step": 9', b'"step": 1'),
    "lost checksum": lambda file: edit_record(file, 0, b'"record_crc32"', b'"record_crc3_"'),
    "not JSON": lambda file: edit_record(file, 0, b"{", b"\xff"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(path, comm, damage):
    MODEL.run(path, comm, steps=14, stop=10)
    with h5py.File(path, "r+") as file:
        DAMAGE[damage](file)
    with pytest.warns(IrkpetscWarning, match="damaged.*the one before, at step 6"):
        MODEL.open(path, comm, steps=14, resume=True).close()
    assert MODEL.check(path) == [0, 2, 4, 6]
    assert MODEL.run(path, comm, steps=14, resume=True) == 6
    MODEL.check_finished(path, 14)


@pytest.mark.parametrize(("stop", "ages"), [(10, (0, 1)), (4, (0,))])
def test_a_file_with_no_sound_checkpoint_is_refused_and_kept(path, comm, stop, ages):
    MODEL.run(path, comm, steps=14, stop=stop)
    with h5py.File(path, "r+") as file:
        for age in ages:
            zeros(file, age)
    before = path.read_bytes()
    with pytest.raises(InputError, match="damaged, and no earlier one is sound"):
        MODEL.run(path, comm, steps=14, resume=True)
    assert path.read_bytes() == before


def test_a_checkpoint_that_was_never_confirmed_is_not_fallen_back_on(path, comm):
    MODEL.run(path, comm, steps=14, stop=10)
    with h5py.File(path, "r+") as file:  # as a kill leaves it, just before the last write
        file["checkpoint"].attrs.modify("current", 1 - file["checkpoint"].attrs["current"])
    MODEL.open(path, comm, steps=14, resume=True).close()
    with h5py.File(path, "r+") as file:
        edit_record(file, 0, b"{", b"?")
    with pytest.raises(InputError, match="no earlier one"):
        MODEL.run(path, comm, steps=14, resume=True)


@pytest.mark.parametrize("is_reused", [False, True])
def test_a_checkpoint_without_checksums_serves_until_its_rows_are_reused(path, comm, is_reused):
    shutil.copy(Path(__file__).with_name("format1.h5"), path)
    MODEL.run(path, comm, steps=8, stop=7, resume=True)
    if is_reused:
        out = MODEL.open(path, comm, steps=8, resume=True)
        with pytest.raises(ValueError, match="does not fit"):
            out.write_checkpoint(7, 0.875, {"state": np.ones((2, 1, 1))}, {})
        out.close()
    with h5py.File(path, "r+") as file:
        zeros(file)
    with pytest.raises(InputError) if is_reused else pytest.warns(IrkpetscWarning, match="step 3"):
        MODEL.run(path, comm, steps=8, resume=True)
