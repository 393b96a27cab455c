import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """The learning curve is still plotted, but not rendered, which costs more than a small run does."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)
