import threading

from murd._utils.extras import import_extra


def test_an_extra_does_not_ask_for_ipywidgets_even_beside_a_programs_own_threads(tmp_path, monkeypatch, recwarn):
    (tmp_path / "with_a_bar.py").write_text("import warnings; warnings.warn('IProgress not found. Update ipywidgets.')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("murd._utils.quiet._OWNED", threading.Event())
    thread = threading.Timer(60, print)
    thread.start()
    try:
        assert import_extra("with_a_bar").__name__ == "with_a_bar"
    finally:
        thread.cancel()
    assert not recwarn
