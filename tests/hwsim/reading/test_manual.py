import re
from pathlib import Path

from hwsim import load_scenario
from hwsim.instrument.motion import Motion

MANUAL = Path(__file__).parents[3] / "docs" / "files.md"
TABLES = {
    "attitude.csv": "time_ms,yaw_urad,pitch_urad,temperature\n0,0,0,20\n10000,1,2,21\n",
    "pointing.csv": "frequency,yaw,pitch\n1,1e-14,1e-14\n10,1e-16,1e-16\n",
    "radial_force.csv": "1,2e-4\n",
    "radial_torque.csv": "1,1e-5\n",
}


def test_each_example_moves_the_truss(tmp_path):
    for name, text in TABLES.items():
        (tmp_path / name).write_text(text)
    examples = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)
    assert len(examples) == 3
    for text in examples:
        (tmp_path / "mine.toml").write_text(text.replace('base = "nominal"', ""))
        assert Motion(load_scenario(tmp_path / "mine.toml"), 1e-3).poses(100).any()
