import pytest

from tests.stand_in_hub import StandInHub, dead_endpoint, point_at


@pytest.fixture(autouse=True)
def no_network(tmp_path_factory, monkeypatch):
    """Every test starts with empty caches, and a hub that refuses connections."""
    with dead_endpoint() as url:
        point_at(url, tmp_path_factory.mktemp("home"), monkeypatch)
        yield url


@pytest.fixture
def hub(no_network, tmp_path, monkeypatch):
    with StandInHub() as hub:
        point_at(hub.url, tmp_path / "home", monkeypatch)
        yield hub
