import os
import subprocess
import sys


def test_a_changed_callee_is_never_served_from_the_cache(tmp_path):
    package = tmp_path / "example"
    package.mkdir()
    (package / "__init__.py").write_text(
        "from pff.jit import entry\nfrom example.inner import value\n"
        "@entry\ndef outer():\n    return value()\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    environment |= {"PFF_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    script = "from example import outer; print(outer(), len(outer.stats.cache_hits))"

    def run(value):
        (package / "inner.py").write_text(
            f"from pff.jit import kernel\n@kernel\ndef value():\n    return {value}\n"
        )
        return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
