import pytest

import diffstarpop
from diffstarpop._cli import main
from tests.halo_files import HALO_TABLE, hlist, sublink, write, write_hdf5


@pytest.fixture
def info(capsys):
    def run(*words):
        assert main(["info", *words]) == 0
        return " ".join(capsys.readouterr().out.split())

    return run


def test_an_hlist(tmp_path, info):
    rows = [(0.5, 1, -1, 7e11, 7e11, 0.25, 0.5, 0), (0.5, 2, 1, 1e10, 7e10, 0.2, 0.4, 0)]
    text = info(write(tmp_path, hlist(rows)))
    assert "format: consistent-trees hlist halos: 2 (1 centrals, 1 satellites)" in text
    assert "11.00 to 12.00" in text and "(redshift 1)" in text and "Omega_m = 0.27" in text
    assert "divided by h = 0.7 (the file's header)" in text


def test_masses_outside_the_calibrated_range_are_counted(tmp_path, info):
    assert "1 lie outside the calibrated range" in info(write(tmp_path, "halo_id,logm0\n1,8\n2,12\n"))


def test_a_halo_table_names_the_default_cosmology(tmp_path, info):
    assert "t0 = 13.8 Gyr (Planck 2015, the default)" in info(write(tmp_path, HALO_TABLE))


def test_sublink_asks_for_its_simulation(tmp_path, info, capsys):
    path = write_hdf5(tmp_path / "tree.hdf5", **sublink([([99, 98], [6.774, 6], True)]))
    assert main(["info", path]) != 0
    assert "--simulation tng" in capsys.readouterr().err
    assert "log10 peak mass: 11.00" in info(path, "--simulation", "tng")


def test_models(tmp_path, info):
    model = diffstarpop.load_model("tng")
    model.save(tmp_path / "model")
    assert info("tng") == info(tmp_path / "model") == " ".join(model.describe().split())


def test_a_catalog(tmp_path, info):
    catalog = diffstarpop.populate(write(tmp_path, HALO_TABLE), t=[13.8, 5.9], fields=["sfr"], seed=3)
    catalog.save(tmp_path / "galaxies.h5")
    text = info(tmp_path / "galaxies.h5")
    assert "format_version 1" in text and "model um, seed 3" in text
    assert "2, 5.9 to 13.8 Gyr" in text and "histories: sfr [Msun/yr]" in text


def test_targets(tmp_path, info):
    text = info(write(tmp_path, "statistic,quantity,value,error\nmean,quenched,0.5,0.1\n"))
    assert "targets: statistics rows: 1" in text and "quenched" in text
