import re
import subprocess
import sys

from tests.processes import PATIENCE_S


def test_the_loop_flies_a_plain_configuration_without_astropy(short_path):
    (short_path / "t.csv").write_text(
        "name,RA (deg),dec_deg,dwell_s\nA,279.2,38.7,1\nB,18:36:56,+38:47:01,1\n"
    )
    (short_path / "a.toml").write_text('[sky]\ncentre = ["18:36:56", "+38:47:01"]\ntargets = "t.csv"')
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "pff",
        "run",
        short_path / "a.toml",
        "--duration",
        "0.1",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=10 * PATIENCE_S, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert "numba" in imported and "astropy" not in imported
