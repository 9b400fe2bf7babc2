"""Users may uninstall TensorFlow to save disk space."""

import sys

import pytest

from murd._utils.quiet import start_tensorflow
from murd.errors import MurdError


def test_what_needs_tensorflow_says_how_to_get_it(monkeypatch):
    for name in ("keras", "tensorflow"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(MurdError, match="pip install tensorflow"):
        start_tensorflow()
