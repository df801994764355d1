"""The faults that scripts/plant_faults.py plants must keep fitting the package."""

import pytest

from plant_faults import AUDIT_OFF, FAULTS, ROOT, Edit, place_of

EDITS = [*AUDIT_OFF, *(fault.edit for fault in FAULTS.values())]


@pytest.mark.parametrize("edit", EDITS, ids=lambda edit: edit.old)
def test_each_pattern_occurs_once_and_leaves_valid_python(edit):
    path = place_of(edit, ROOT)
    compile(path.read_text(encoding="utf-8").replace(edit.old, edit.new), path, "exec")


@pytest.mark.parametrize("text", ["", "x = 1\nx = 1\n"])
def test_a_pattern_that_is_missing_or_repeated_is_refused(tmp_path, text):
    (tmp_path / "casccd").mkdir()
    (tmp_path / "casccd" / "module.py").write_text(text, encoding="utf-8")
    with pytest.raises(LookupError, match="must occur once"):
        place_of(Edit("x = 1", "x = 2"), tmp_path)
