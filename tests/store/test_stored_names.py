from dataclasses import dataclass

import numpy as np

from optrial.store.codec import decode, encode
from optrial.stored_names import stored_as, stored_class_name


@dataclass
class Before:
    chances: np.ndarray
    count: int = 0


@stored_as("Before", probabilities="chances")
@dataclass
class After:
    probabilities: np.ndarray
    count: int = 0


@dataclass
class Child(After):
    pass


def test_a_renamed_class_is_written_and_read_as_before():
    old_arrays, new_arrays = {}, {}
    old = encode(Before(np.array([0.25, 0.75]), 2), "x", old_arrays)
    new = encode(After(np.array([0.25, 0.75]), 2), "x", new_arrays)
    assert new == old and list(new_arrays) == list(old_arrays)
    read = decode(old, old_arrays, {stored_class_name(After): After})
    assert read.probabilities.tolist() == [0.25, 0.75] and read.count == 2


def test_a_subclass_keeps_its_own_name_and_its_parents_fields():
    written = encode(Child(np.zeros(1)), "x", {})
    assert written["$"] == "Child" and list(written["fields"]) == ["chances", "count"]
