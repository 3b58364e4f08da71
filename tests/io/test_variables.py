"""MATLAB objects, text and unrelated variables, in files laid out byte by byte as MATLAB does."""

import io
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import control_delay_bt as cd

LAG = {"A": -1.0, "B": 1.0, "C": 2.0}
EMOJI = "rocket \U0001f680"


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def array(kind, name, *parts, shape=(1, 1)):
    flags = element(6, struct.pack("<2I", kind, 0))
    dimensions = element(5, struct.pack("<2i", *shape)) if shape else b""
    return element(14, flags + dimensions + element(1, name.encode()) + b"".join(parts))


def number(name, value):
    return array(6, name, element(9, struct.pack("<d", value)))


def matlab_object(name, class_name):
    handle = array(13, "", element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)), shape=(6, 1))
    return array(17, name, element(1, b"MCOS"), element(1, class_name.encode()), handle, shape=())


def text(name, value):
    units = value.encode("utf-16-le")
    return array(4, name, element(17, units), shape=(1, len(units) // 2))


def field_names(names):
    packed = b"".join(name.encode().ljust(32, b"\0") for name in names)
    return element(5, struct.pack("<i", 32)) + element(1, packed)


def record(name, **fields):
    return array(2, name, field_names(fields), *fields.values())


def undecodable(name):
    return array(6, name, element(9, b"too short"), shape=(50, 50))


LAG_FIELDS = {name: number("", value) for name, value in LAG.items()}
#: MATLAB keeps the data of all its objects in a last variable without a name.
STORE = array(9, "", element(2, bytes(16)), shape=(1, 16))


@pytest.fixture(params=["v6", "v7"])
def write(request, tmp_path):
    def compressed(data):
        packed = zlib.compress(data)
        return struct.pack("<2I", 15, len(packed)) + packed

    def to_file(variables, *more):
        start = io.BytesIO()
        scipy.io.savemat(start, variables, do_compression=request.param == "v7")
        parts = map(compressed, more) if request.param == "v7" else more
        (tmp_path / "model.mat").write_bytes(start.getvalue() + b"".join(parts))
        return tmp_path / "model.mat"

    return to_file


def assert_is_lag(sys, delay=0.0):
    assert sys(1j) == pytest.approx(2 * np.exp(-1j * delay) / (1j + 1))


@pytest.mark.parametrize("name", ["delay", "tau", "h", "InputDelay", "Ts", "Ad", "hB", "D", "E"])
def test_an_object_that_bears_on_the_system_is_named(write, name):
    path = write(LAG, matlab_object(name, "duration"), matlab_object("note", "string"), STORE)
    with pytest.raises(ValueError, match=rf"{name} \(MATLAB object of class duration\)"):
        cd.load_mat(path)
    assert_is_lag(cd.load_mat(path, ignore=name))


def test_a_duration_gives_way_to_delays_that_are_spelled_out(write):
    path = write(LAG, matlab_object("delay", "duration"), STORE)
    assert_is_lag(cd.load_mat(path, hB=5), delay=5)
    with pytest.raises(ValueError, match="plain numbers"):
        cd.load_mat(path, hB="delay")


@pytest.mark.parametrize(
    "variables",
    [
        [record("sys", **LAG_FIELDS, delay=matlab_object("", "duration"))],
        [record("sys", **LAG_FIELDS), matlab_object("delay", "duration")],
        [record("sys", **LAG_FIELDS), array(3, "delay", element(1, b"old"), field_names([]))],
        [record("sys", **LAG_FIELDS), array(16, "delay", record(""))],
    ],
)
def test_an_object_in_or_beside_the_struct_is_noticed(write, variables):
    with pytest.raises(ValueError, match="what delay would add"):
        cd.load_mat(write({}, *variables, STORE))


def test_every_object_is_listed(write):
    classes = {"C1": "pid", "Plant1": "idproc", "C2": "pid", "G": "tf"}
    with pytest.raises(ValueError, match="no matrix A") as caught:
        cd.load_mat(write({}, *(matlab_object(*pair) for pair in classes.items()), STORE))
    for name, class_name in classes.items():
        assert f"{name} (MATLAB object of class {class_name})" in str(caught.value)


def test_only_what_is_needed_is_decoded(write):
    log = array(1, "log", undecodable(""))
    assert_is_lag(cd.load_mat(write(LAG, undecodable("noise"), log, text("note", EMOJI))))
    inner = record("sys", **LAG_FIELDS, noise=undecodable(""), note=text("", EMOJI))
    assert_is_lag(cd.load_mat(write({}, inner, record("other", noise=undecodable("")))))
    with pytest.raises(ValueError, match="damaged"):
        cd.load_mat(write(LAG, undecodable("delay")))


def test_names_keep_characters_beyond_16_bits(write, tmp_path):
    path = tmp_path / "own.mat"
    cd.save_mat(path, cd.DelayStateSpace(**LAG, name=EMOJI, inputs=EMOJI))
    assert cd.load_mat(path).input_labels == [EMOJI]
    kept = {k: v for k, v in scipy.io.loadmat(path).items() if k[0] != "_" and k != "name"}
    assert cd.load_mat(write(kept, text("name", EMOJI))).name == EMOJI


def test_version_73_with_objects_and_text(tmp_path):
    path, units = tmp_path / "model.mat", np.frombuffer(EMOJI.encode("utf-16-le"), "<u2")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in LAG.items():
            file[name] = [[value]]
        file["note"], file["delay"] = np.stack([units, units], axis=1), np.ones((1, 6), np.uint32)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        file["delay"].attrs.update(MATLAB_class=np.bytes_("duration"), MATLAB_object_decode=3)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(ValueError, match=r"delay \(MATLAB object of class duration\)"):
        cd.load_mat(path)
    assert_is_lag(cd.load_mat(path, ignore="delay"))


def test_version_4(tmp_path):
    path = tmp_path / "model.mat"
    scipy.io.savemat(path, LAG | {"A": sp.csc_array([[-1.0]]), "hB": 3.0, "note": "x"}, format="4")
    assert_is_lag(cd.load_mat(path), delay=3)


def test_a_repeated_name_warns(write):
    with pytest.warns(UserWarning, match="more than one variable C"):
        assert_is_lag(cd.load_mat(write(LAG | {"C": 7.0}, number("C", 2.0))))


def test_a_large_matrix_is_checked_against_its_checksum(tmp_path):
    path, A = tmp_path / "model.mat", np.random.default_rng(0).standard_normal((150, 150))
    scipy.io.savemat(path, {"B": A[:, :1], "A": A}, do_compression=True)
    assert_allclose(cd.load_mat(path).matrices()["A"][0], A)
    whole = path.read_bytes()
    path.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
    with pytest.raises(ValueError, match="damaged"):
        cd.load_mat(path)


def test_a_variable_longer_than_it_claims_is_refused(write):
    with pytest.raises(ValueError, match="damaged"):
        cd.load_mat(write(LAG, number("D", 1.0) + bytes(8)))


def test_a_file_cut_inside_an_unread_variable_is_refused(write):
    path = write(LAG | {"log": np.arange(50_000.0), "delay": 5.0})
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match="truncated"):
        cd.load_mat(path)
