import os
import shutil
import subprocess
import sys

from pff.compiled import jit


def test_a_changed_callee_is_never_served_from_the_cache(tmp_path):
    package = tmp_path / "example"
    package.mkdir()
    (package / "__init__.py").write_text(
        "from pff.compiled.jit import entry\nfrom example.inner import value\n"
        "@entry\ndef outer():\n    return value()\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    environment |= {"PFF_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    script = "from example import outer; print(outer(), len(outer.stats.cache_hits))"

    def run(value=None):
        if value:
            (package / "inner.py").write_text(
                f"from pff.compiled.jit import kernel\n@kernel\ndef value():\n    return {value}\n"
            )
        return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()

    assert [run(1), run(), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_what_numba_would_compile_again_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    """Or a second install would find the first one's marks, and compile unannounced inside the loop."""
    source = tmp_path / "first/example/__init__.py"
    source.parent.mkdir(parents=True)
    source.write_text("import pff.compiled.jit")
    shutil.copytree(tmp_path / "first", tmp_path / "second")

    def folder(install):
        monkeypatch.syspath_prepend(tmp_path / install)
        return jit.cache_folder.__wrapped__("example")

    first = folder("first")
    assert folder("second") != first and folder("first") == first
    os.utime(source, (1, 1))
    assert (touched := folder("first")) != first
    monkeypatch.setattr(jit, "get_host_cpu_name", lambda: "another")
    assert folder("first") != touched
