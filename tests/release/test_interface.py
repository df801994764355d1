import json

import pytest

from tests.release.compatibility import broken, signature
from tests.release.interface import describe
from tests.release.record import RELEASES


def test_every_released_interface_is_kept(tmp_path):
    pytest.importorskip("control")
    current = describe(tmp_path)
    files = sorted(RELEASES.glob("*/interface.json"))
    faults = [
        f"{file.parent.name}: {fault}" for file in files for fault in broken(json.loads(file.read_text()), current)
    ]
    assert files
    assert not faults, "\n".join(faults)


def released(a, b=1, *, c=2, d=3): ...


def breaks_calls(function):
    return bool(broken({"call f": signature(released)}, {"call f": signature(function)}))


GROWN = {
    "unchanged": lambda a, b=1, *, c=2, d=3: None,
    "optional positional": lambda a, b=1, e=4, *, c=2, d=3: None,
    "optional keyword": lambda a, b=1, *, c=2, d=3, e=4: None,
}
CHANGED = {
    "removed": lambda a, b=1, *, c=2: None,
    "renamed": lambda x, b=1, *, c=2, d=3: None,
    "reordered": lambda a, b=1, *, d=3, c=2: None,
    "inserted": lambda a, e=4, b=1, *, c=2, d=3: None,
    "another default": lambda a, b=2, *, c=2, d=3: None,
    "no default": lambda a, b, *, c=2, d=3: None,
    "required keyword": lambda a, b=1, *, c=2, d=3, e: None,
    "keyword only": lambda a, *, b=1, c=2, d=3: None,
    "positional only": lambda a, /, b=1, *, c=2, d=3: None,
}


@pytest.mark.parametrize("growth", GROWN)
def test_a_signature_may_grow(growth):
    assert not breaks_calls(GROWN[growth])


@pytest.mark.parametrize("change", CHANGED)
def test_a_changed_signature_is_caught(change):
    assert breaks_calls(CHANGED[change])


@pytest.mark.parametrize(
    ("entry", "words", "kept"),
    [
        ("names x", ["c", "b", "a"], True),
        ("names x", ["a", "c"], False),
        ("fields x", ["a", "b", "c"], True),
        ("fields x", ["b", "a"], False),
        ("fields x", ["a"], False),
        ("value x", ["a", "b"], True),
        ("value x", ["a", "b", "c"], False),
    ],
)
def test_other_entries_may_grow_by_their_rule_alone(entry, words, kept):
    assert (not broken({entry: ["a", "b"]}, {entry: words})) == kept


def test_an_entry_may_come_but_not_go():
    assert broken({}, {"names x": []}) == []
    assert broken({"names x": []}, {}) == ["names x: was [], is gone"]
