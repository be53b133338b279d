import runpy

from helpers import ROOT


def demo(name, folder):
    return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))["main"](folder)


def test_lshape(folder):
    assert demo("lshape", folder) < 1e-6
    assert (folder / "lshape.xdmf").exists() and (folder / "lshape.png").exists()
