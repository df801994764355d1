import re
import runpy
from pathlib import Path

from PIL import Image

SCRIPT = Path(__file__).parents[2] / "scripts" / "reproduce_paper.py"


def test_the_script_gives_the_papers_forces_and_three_figures(tmp_path):
    runpy.run_path(str(SCRIPT))["reproduce"](tmp_path)
    text = (tmp_path / "table.md").read_text(encoding="utf-8")
    rows = {cells[0]: cells for line in text.splitlines() if len(cells := re.findall(r"\| ([^|]*) ", line)) == 9}
    assert round(float(rows["set-based, printed"][4])) == 4000
    assert round(float(rows["simultaneous, printed"][4])) == 2318
    assert [rows[f"{name}, casccd"][-1] for name in ("set-based", "simultaneous")] == ["safe", "unsafe"]
    assert "17,141 N" in text
    assert sum(Image.open(path).width > 500 for path in tmp_path.glob("*.png")) == 3
