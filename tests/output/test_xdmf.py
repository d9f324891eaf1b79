import json
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import launch
import numpy as np
import pytest
from model_run import DT, TABLEAU, Model

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.output.results import ResultFile


def numbers(text):
    return [int(word) for word in text.split()]


def load(directory, item):
    if item.get("Format") == "XML":
        return np.array(item.text.split(), dtype=float)
    name, dataset = item.text.split(":")
    with h5py.File(directory / name) as file:
        assert list(file[dataset].shape) == numbers(item.get("Dimensions"))
        return file[dataset][:]


@pytest.mark.parametrize("sizes", [(6,), (6, 5), (6, 5, 4)])
def test_following_the_references_gives_each_snapshot(tmp_path, path, comm, sizes):
    model = Model(sizes)
    model.run(path, comm, steps=4)
    grids = ElementTree.parse(path.with_suffix(".xdmf")).findall("Domain/Grid/Grid")
    for step, grid in zip([0, 2, 4], grids, strict=True):
        assert float(grid.find("Time").get("Value")) == step * DT
        axes = [load(tmp_path, item) for item in grid.find("Geometry")]
        np.testing.assert_equal(axes, [*model.layout().coordinates] + [[0]] * (3 - len(sizes)))
        assert numbers(grid.find("Topology").get("Dimensions")) == [len(x) for x in axes[::-1]]

        field = grid.find("Attribute[@Name='u']")
        bounds, source = field.find("DataItem")
        start, stride, count = np.reshape(numbers(bounds.text), (3, -1))
        values = load(tmp_path, source)[tuple(map(slice, start, start + count, stride))]
        assert np.array_equal(values[0], model.state(step, model.kept)[1])

        dataset, selection = field.find("Attribute/DataItem").text.split("|")
        assert dataset == source.text
        assert numbers(selection.replace(":", " ")) == [*start, *stride, *count, 3, *sizes[::-1]]


READER = """
import json, sys
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

for name in sys.argv[1:]:
    reader = vtkXdmfReader()
    reader.SetFileName(name)
    reader.UpdateInformation()
    reader.UpdateTimeStep(0.25)
    grid = reader.GetOutputDataObject(0)
    data, axes = grid.GetPointData(), (grid.GetXCoordinates(), grid.GetYCoordinates())
    fields = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    found = {name: vtk_to_numpy(values).tolist() for name, values in fields.items()}
    print(json.dumps([found, [vtk_to_numpy(axis).tolist() for axis in axes]]))
"""


def test_vtk_reads_every_field_under_any_name(tmp_path, comm):
    """In a process of its own, because a name that it cannot read crashes it."""
    names = ("u", "ρ", "ωz", "durée", "温度", "a b", "x<\"&'>]]>")
    files = {"run.h5": (6,), "été.h5": (6, 5), " <a & b>.h5": (6, 5, 4)}
    expected = []
    for file, sizes in files.items():
        layout = replace(Model(sizes).layout(), fields=names, saved=names)
        values = np.random.default_rng(len(sizes)).random((3, len(names), *sizes[::-1]))
        out = ResultFile.create(tmp_path / file, comm, layout, {}, TABLEAU)
        for step, state in enumerate(values):
            out.write_snapshot(step, step / 4, state)
        out.close()
        fields = dict(zip(names, values[1].reshape(len(names), -1).tolist(), strict=True))
        expected.append([fields, [*(x.tolist() for x in layout.coordinates), [0.0]][:2]])
    done = launch.python(1, "-c", READER, *((tmp_path / f).with_suffix(".xdmf") for f in files))
    assert [json.loads(line) for line in done.stdout.splitlines()] == expected
    assert not done.stderr


def test_users_text_stays_text(tmp_path, comm):
    name, path = "ρ<\"&amp;'>]]>", tmp_path / "<a & b>.h5"
    layout = replace(Model((3,)).layout(), fields=(name,), saved=(name,))
    out = ResultFile.create(path, comm, layout, {}, TABLEAU)
    out.write_snapshot(0, 0.0, np.array([[4.0, 5, 6]]))
    out.close()
    field = ElementTree.parse(path.with_suffix(".xdmf")).find(".//Attribute")
    assert field.get("Name") == name
    assert load(tmp_path, field.find("DataItem")[1]).tolist() == [[4, 5, 6]]


@pytest.mark.parametrize("name", ["a:b.h5", "a\x01b.h5"])
def test_a_name_that_xdmf_cannot_spell_draws_a_warning(tmp_path, comm, name):
    with pytest.warns(IrkpetscWarning, match="ParaView"):
        Model().run(tmp_path / name, comm, steps=2)
    Model().check_finished(tmp_path / name, 2)
