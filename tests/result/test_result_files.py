import os
import stat
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from closed_form_run import closed_form_result

import hmpmas
from hmpmas.result import hdf5

AWKWARD = {"names": ("a/b", ".", "a%2Fb", "é β", ".."), "x": "cost", "label": "t"}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "résultat 1.h5"
    closed_form_result().save(path)
    return path


def fields(result):
    """Definitions and flows are worked out on reading, so a result made by hand has none."""
    phases = {name: replace(phase, definitions={}, flows={}) for name, phase in result.phases.items()}
    return asdict(replace(result, problem=None, phases=phases))


@pytest.mark.parametrize("options", [{}, AWKWARD])
def test_every_field_comes_back(tmp_path, options):
    result = closed_form_result(**options)
    result.save(tmp_path / "r.h5")
    back = hmpmas.read(tmp_path / "r.h5")
    np.testing.assert_equal(fields(back), fields(result))
    assert list(back.phases) == list(result.phases)
    assert (back.problem.name, back.problem.parameters) == ("tank", result.problem.parameters)


def test_a_file_of_format_1_still_opens():
    """The fixture was written by release 0.1.0, and must never be written again."""
    stored, result = hmpmas.read(Path(__file__).with_name("result_format_1.h5")), closed_form_result()
    assert stored.problem.document == result.problem.document
    np.testing.assert_equal(fields(replace(stored, phases={})), fields(replace(result, phases={})))
    assert [phase.ending for phase in stored.phases.values()] == [
        "guard",
        "optimal",
        "guard_on_entry",
        "horizon",
    ]
    # Another machine's exp and sin may differ in the last bit.
    for name, phase in result.phases.items():
        for part in ("states", "controls", "costates", "path_multipliers"):
            series = getattr(stored.phases[name], part)
            assert series == {key: pytest.approx(values) for key, values in getattr(phase, part).items()}
        for part in ("t", "hamiltonian", "cost", "guard_multipliers"):
            assert getattr(stored.phases[name], part) == pytest.approx(getattr(phase, part))


def test_a_failed_solve_with_empty_tables_comes_back(tmp_path):
    whole = closed_form_result()
    empty = dict.fromkeys(["switches", "alternatives", "history", "warnings"], ())
    empty |= dict.fromkeys(["residuals", "sensitivities", "constraints", "effort"], {})  # noqa: RUF024
    result = replace(whole, status="overflow", cost=np.nan, phases={"fill": whole.phases["fill"]}, **empty)
    result.save(tmp_path / "r.h5")
    np.testing.assert_equal(fields(hmpmas.read(tmp_path / "r.h5")), fields(result))
    with xarray.open_datatree(tmp_path / "r.h5", engine="h5netcdf") as tree:
        assert tree["switches/time"].size == 0


def test_a_result_can_live_in_a_group(tmp_path):
    result = closed_form_result()
    with h5py.File(tmp_path / "many.h5", "w") as file:
        hdf5.write_group(file.create_group("points/7"), result)
        np.testing.assert_equal(fields(hdf5.read_group(file["points/7"])), fields(result))


def test_layout(saved):
    with h5py.File(saved) as file:
        assert (file.attrs["format_version"], file.attrs["status"], file.attrs["cost"]) == (
            1,
            "converged",
            20,
        )
        assert file.attrs["hmpmas_version"] == hmpmas.__version__
        assert "minimised" in file.attrs["costate_convention"]
        assert "integral(x) <= 5" in file["problem"].asstr()[()]
        assert list(file["phases"]) == ["fill", "drain", "pause", "rest"]
        assert list(file["phases/drain"]) == ["t", "states", "controls", "costates", "hamiltonian", "cost"]
        assert list(file["phases/drain/states"]) == ["x", "y"]
        assert file["phases/drain/costates/y"].dims[0][0] == file["phases/drain/t"]
        assert h5py.h5ds.is_attached(file["timeline/controls/u"].id, file["timeline/t"].id, 0)
        assert file["switches/time"][:].tolist() == [1, 4, 4]
        assert file["switches/multiplier"][:].tolist() == [-3, 0, 0]
        assert file["history/t_s2"][:].tolist() == [3, 4]
        assert np.count_nonzero(file["timeline/t"][:] == 1) == 2
        assert np.isnan(file["timeline/states/y"][:]).tolist() == [True] * 5 + [False] * 37


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("options", [{}, AWKWARD])
def test_xarray_has_t_as_the_coordinate(tmp_path, engine, options):
    if engine == "netcdf4":
        pytest.importorskip("netCDF4")
    path = tmp_path / "r.h5"
    closed_form_result(**options).save(path)
    with xarray.open_dataset(path, group="timeline", engine=engine) as timeline:
        assert list(timeline.coords) == ["t"]
        assert timeline["cost"].sel(t=10) == 12
    with xarray.open_dataset(path, group="timeline/states", engine=engine) as states:
        assert states["y"].dims == ("t",)
    with xarray.open_datatree(path, engine=engine) as tree:
        assert tree["timeline/states/y"].sel(t=10) == np.sin(3)
        assert tree["sensitivities/value"].sel(key="level") == -1


def test_a_failed_write_keeps_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(hmpmas.SystemFailure, match=r"cannot write .*No space left"):
        replace(closed_form_result(), cost=1.0).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_replacing_keeps_a_link_and_the_mode(saved):
    link = saved.with_name("latest.h5")
    link.symlink_to(saved)
    saved.chmod(0o640)
    replace(closed_form_result(), cost=1.0).save(link)
    assert link.is_symlink()
    assert hmpmas.read(saved).cost == 1
    assert stat.S_IMODE(saved.stat().st_mode) == 0o640


def test_a_result_can_be_replaced_while_a_reader_has_it_open(saved):
    with h5py.File(saved):
        replace(closed_form_result(), cost=1.0).save(saved)
    assert hmpmas.read(saved).cost == 1


def test_a_sweep_is_neither_read_as_a_result_nor_replaced(tmp_path):
    path = tmp_path / "sweep.h5"
    with h5py.File(path, "w") as file:
        hdf5.write_header(file, "sweep")
    with pytest.raises(hmpmas.InputError, match="found a sweep file, expected a result"):
        hdf5.read_result(path)
    with pytest.raises(hmpmas.InputError, match="holds a sweep"):
        closed_form_result().save(path)
    assert hdf5.file_kind(path) == "sweep"


def edit(change):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return spoil


def shorten_a_series(file):
    del file["phases/fill/states/x"]
    file["phases/fill/states/x"] = [1.0]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: (path.unlink(), path.mkdir()), "found a folder"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "cut short"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not an hmpmas result"),
        (edit(lambda file: file.attrs.create("format_version", 2)), "version 2, which is newer"),
        (edit(lambda file: file.attrs.create("format_version", [1, 2])), "not an hmpmas result"),
        (edit(lambda file: file.pop("switches")), "damaged"),
        (edit(shorten_a_series), r"states/x has shape \(1,\)"),
    ],
)
def test_a_bad_file_is_explained(saved, spoil, cause):
    spoil(saved)
    with pytest.raises(hmpmas.InputError, match=cause) as caught:
        hmpmas.read(saved)
    assert saved.name in str(caught.value)
