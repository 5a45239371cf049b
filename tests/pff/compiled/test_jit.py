import ast
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from pff.compiled import cache


def test_a_changed_callee_or_a_damaged_file_is_never_served_from_the_cache(tmp_path):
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
    for pattern, left in (("*.nbi", 0), ("*.nbc", 100)):  # as a power cut leaves them
        for path in (tmp_path / "cache").rglob(pattern):
            os.truncate(path, left)
        assert run() == ["2", "0"]
    assert run() == ["2", "1"]


def test_what_numba_would_compile_again_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    """Or a second install would find the first one's marks, and compile unannounced inside the loop."""
    source = tmp_path / "first/example/__init__.py"
    source.parent.mkdir(parents=True)
    source.write_text("import pff.compiled.jit")
    shutil.copytree(tmp_path / "first", tmp_path / "second")

    def folder(install):
        monkeypatch.syspath_prepend(tmp_path / install)
        return cache.cache_folder.__wrapped__("example")

    first = folder("first")
    assert folder("second") != first and folder("first") == first
    os.utime(source, (1, 1))
    assert (touched := folder("first")) != first
    monkeypatch.setattr(cache, "get_host_cpu_name", lambda: "another")
    assert folder("first") != touched


def test_the_key_covers_every_module_that_a_kernel_takes_a_value_from():
    covered = dict(cache.sources("hwsim"))
    for path, source in covered.items():
        tree = ast.parse(source)
        imports = [
            n for n in tree.body if isinstance(n, ast.ImportFrom) and n.module.startswith(("pff", "hwsim"))
        ]
        homes = {a.asname or a.name: (node.module, a.name) for node in imports for a in node.names}
        for function in (node for node in tree.body if isinstance(node, ast.FunctionDef)):
            if {getattr(name, "id", "") for name in function.decorator_list} & {"kernel", "inlined", "entry"}:
                used = {n.id for line in function.body for n in ast.walk(line) if isinstance(n, ast.Name)}
                for name in used & homes.keys():
                    module, member = homes[name]
                    home = find_spec(module)
                    home = find_spec(f"{module}.{member}") if home.submodule_search_locations else home
                    assert Path(home.origin) in covered, f"{name} in {path}"


def test_only_our_own_folders_are_removed_and_only_when_long_unused(tmp_path, monkeypatch):
    monkeypatch.setenv("PFF_CACHE_DIR", str(tmp_path))
    in_use = cache.cache_folder.__wrapped__("pff")
    files = {in_use.name: "f.nbi", "0" * 16: "f.nbi", "1" * 16: "f.nbi", "2" * 16: "notes", "mine": "f.nbi"}
    for folder, name in files.items():
        (tmp_path / folder / "sub").mkdir(parents=True)
        (tmp_path / folder / "sub" / name).touch()
        if folder != "1" * 16:
            os.utime(tmp_path / folder, (1, 1))
    cache.cache_folder.__wrapped__("pff")
    assert files.keys() - {folder.name for folder in tmp_path.iterdir()} == {"0" * 16}
