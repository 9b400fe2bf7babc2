"""Zoos on a loopback HTTP server that these tests start."""

import hashlib
import json
import os
import shutil
import ssl
import subprocess
import sys
import threading
import time
import traceback
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pooch.core
import pytest

import murd
from murd.store import download, zoo
from murd.store.registry import Registry, own_registry

REPOSITORY = "/our-lab/models/resolve/main"


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults and self.path.endswith(".zip") else None
        if self.path.startswith(REPOSITORY):
            self.as_hugging_face(self.path.removeprefix(REPOSITORY))
        elif fault == "cut":
            content = Path(self.translate_path(self.path)).read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[:1000])
        elif fault == "stall":
            time.sleep(0.5)
        else:
            if fault == "meet":
                self.server.meeting.wait(60)
            super().do_GET()

    def as_hugging_face(self, name):
        """It lists no folders, and sends large files from another place, under a signed address."""
        if not Path(self.translate_path(name)).is_file():
            self.send_error(404)
            return
        self.send_response(307 if name.endswith(".json") else 302)
        self.send_header("Location", f"{name}?Signature=1")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def mine(model, tmp_path):
    model.save(folder := tmp_path / "mine")
    manifest = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(manifest | {"name": "mine", "version": 1}))
    return folder


@pytest.fixture
def server(run, mine, tmp_path, monkeypatch):
    assert run("zoo", "pack", mine, "--zoo", tmp_path / "host")[0] == 0
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "host"))
    server.requests, server.faults, server.meeting = [], [], threading.Barrier(2)
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("MURD_REGISTRY", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch.core, "time", type("NoWait", (), {"sleep": lambda _: None}))
    yield server
    server.shutdown()
    server.server_close()


def cached():
    return list(Path(os.environ["MURD_CACHE"], "models").iterdir())


def test_a_pulled_model_works_offline(run, server):
    assert "to pull" in run("zoo", "list")[1]
    assert run("zoo", "pull", "mine@1")[0] == 0
    server.shutdown()
    server.server_close()
    assert murd.load("mine").name == "mine"
    status, out, err = run("zoo", "list")
    assert status == 0 and "pulled" in out and "downloaded before" in err


def test_a_pulled_model_loads_and_is_listed_without_its_zoo(server, monkeypatch, tmp_path):
    folder = murd.pull("mine")
    monkeypatch.delenv("MURD_REGISTRY")
    assert murd.load("mine").name == murd.load("mine@1").name == "mine"
    assert [record.status for record in murd.list_models() if record.name == "mine"] == ["pulled"]
    monkeypatch.setenv("MURD_REGISTRY", str(tmp_path / "unmounted"))
    with pytest.warns(murd.MurdWarning, match="unmounted.*downloaded before"):
        assert murd.load("mine").name == "mine"
    monkeypatch.delenv("MURD_REGISTRY")
    shutil.rmtree(folder)
    with pytest.raises(murd.MurdError, match="Unknown model 'mine'"):
        murd.load("mine")


def test_pull_takes_no_folder_for_a_model_of_the_zoo(run, server, mine, monkeypatch):
    monkeypatch.chdir(mine.parent)
    status, out, _ = run("zoo", "pull", "mine")
    assert status == 0 and str(cached()[0]) in out
    with pytest.raises(murd.MurdError, match="Unknown model 'host'.*mine@1"):
        murd.pull("host")


def test_the_list_has_harmonizers_and_prints_the_helpers_apart(run, server):
    models = murd.list_models()
    assert {"mine@1", "t1w@1", "t2w@2"} <= {record.label for record in models}
    assert {record.kind for record in models} == {"harmonizer"}
    assert {record.name for record in models.helpers} == {"brain-mask", "tissues"}
    assert run("zoo", "list")[1] == f"{models}\n"
    harmonizers, helpers = str(models).split("Helper networks")
    assert "t1w@2" in harmonizers and "tissues@1" in helpers and "tissues@1" not in harmonizers


def test_a_hugging_face_repository_serves_as_a_zoo_or_as_one_model(server, mine, tmp_path, monkeypatch):
    monkeypatch.setenv("MURD_REGISTRY", server.url + REPOSITORY)
    assert murd.load("mine").name == "mine"
    assert f"{REPOSITORY}/mine-1.zip" in server.requests and "/mine-1.zip?Signature=1" in server.requests
    shutil.copytree(mine, tmp_path / "host", dirs_exist_ok=True)
    assert murd.load(server.url + REPOSITORY).name == "mine"


def test_a_zip_is_known_by_its_content(server, tmp_path):
    file = shutil.copy(tmp_path / "host" / "mine-1.zip", tmp_path / "host" / "4711")
    checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    for source in (file, f"{server.url}/4711", f"{server.url}/4711?download=1#sha256={checksum}"):
        shutil.rmtree(os.environ["MURD_CACHE"], ignore_errors=True)
        assert murd.load(source).name == "mine"
    with pytest.raises(murd.MurdError, match="4711 does not match its SHA-256"):
        murd.load(f"{server.url}/4711#sha256={'0' * 64}")
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(murd.MurdError, match="4711 is not a readable .zip"):
        murd.load(f"{server.url}/4711")


def test_any_damage_to_a_zips_directory_is_blamed_on_the_zip(model, tmp_path):
    model.save(file := tmp_path / "damaged.zip")
    content = file.read_bytes()
    last_entry = content.rindex(b"PK\x01\x02")
    refused = 0
    for place in range(last_entry, len(content)):
        file.write_bytes(content[:place] + bytes([content[place] ^ 0xFF]) + content[place + 1 :])
        try:
            zoo.locate(file)
        except murd.MurdError as error:
            assert "damaged.zip" in str(error) and "Cannot write" not in str(error)
            refused += 1
    assert refused > 40


@pytest.mark.parametrize("content", ["", "{}"])
def test_a_damaged_copy_of_the_registry_is_fetched_again(server, content):
    murd.list_models()
    (kept,) = Path(os.environ["MURD_CACHE"]).glob("registry-*.json")
    kept.write_text(content)
    assert murd.load("mine").name == "mine"


def test_a_name_means_the_newest_version_and_a_published_one_never_changes(run, server, mine, tmp_path):
    murd.load("mine")
    manifest = json.loads((mine / "model.json").read_text())
    (mine / "model.json").write_text(json.dumps(manifest | {"licence": "other"}))
    status, _, err = run("zoo", "pack", mine, "--zoo", tmp_path / "host")
    assert status == 2 and "never changes" in err
    (mine / "model.json").write_text(json.dumps(manifest | {"version": 2}))
    assert run("zoo", "pack", mine, "--zoo", tmp_path / "host")[0] == 0
    assert [murd.load(name).version for name in ("mine@2", "mine", "mine@1")] == [2, 2, 1]


def test_a_model_loads_from_a_zip_and_from_the_url_of_a_zip_or_folder(server, mine, tmp_path):
    shutil.copytree(mine, tmp_path / "host" / "plain")
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "mine")
    for source in (tmp_path / "host" / "mine-1.zip", nested, f"{server.url}/mine-1.zip", f"{server.url}/plain/"):
        assert murd.load(source).name == "mine"
    with pytest.raises(murd.MurdError, match="SHA-256"):
        murd.load(f"{server.url}/mine-1.zip#sha256={'0' * 64}")


def test_a_cut_download_is_tried_again(server):
    server.faults = ["cut"]
    assert murd.load("mine").name == "mine"
    assert server.requests.count("/mine-1.zip") == 2


@pytest.mark.parametrize(("fault", "message"), [("cut", "was cut"), ("stall", "no answer")])
def test_a_download_that_keeps_failing_leaves_nothing(server, monkeypatch, fault, message):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.2 if fault == "stall" else 30)
    server.faults = [fault] * 3
    with pytest.raises(murd.MurdError, match=f"mine-1.zip.*{message}"):
        murd.load("mine")
    assert cached() == []


def test_a_wrong_checksum_and_a_404_are_named(server, tmp_path):
    (tmp_path / "host" / "mine-1.zip").write_bytes(b"something else")
    with pytest.raises(murd.MurdError, match="mine-1.zip does not match its SHA-256"):
        murd.load("mine")
    (tmp_path / "host" / "mine-1.zip").unlink()
    with pytest.raises(murd.MurdError, match="mine-1.zip: the server answered 404"):
        murd.load("mine")
    assert cached() == []


@pytest.mark.slow
def test_two_processes_can_pull_at_once(server):
    server.faults = ["meet", "meet"]
    command = [sys.executable, "-m", "murd", "zoo", "pull", "mine"]
    processes = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [process.wait(120) for process in processes] == [0, 0]
    assert len(cached()) == 1 and murd.load("mine").name == "mine"


def test_a_cache_follows_the_umask_so_that_it_can_be_shared(server, mine, tmp_path):
    shutil.copytree(mine, tmp_path / "host" / "plain")
    before = os.umask(0o002)
    try:
        for source in ("mine", f"{server.url}/plain"):
            zoo.locate(source)
    finally:
        os.umask(before)
    paths = list(Path(os.environ["MURD_CACHE"]).rglob("*"))
    assert {(path.is_dir(), path.stat().st_mode & 0o777) for path in paths} == {(True, 0o775), (False, 0o664)}


@pytest.mark.parametrize(
    "form", ["ann:hunter2@{}/a.zip", "ann:x@hunter2@{}/a", "hunter2@{}/a", "{}/a.zip?token=hunter2"]
)
def test_a_password_or_token_is_never_shown(run, server, monkeypatch, form):
    url = "http://" + form.format(server.url.removeprefix("http://"))
    with pytest.raises(murd.MurdError, match="404") as raised:
        murd.load(url)
    monkeypatch.setenv("MURD_REGISTRY", url)
    status, _, error = run("zoo", "list")
    assert status == 2 and "hunter2" not in error + "".join(traceback.format_exception(raised.value))


def test_pull_refreshes_a_url_without_a_checksum(run, server, mine, tmp_path):
    manifest = shutil.copytree(mine, tmp_path / "host" / "plain") / "model.json"
    url = f"{server.url}/plain"
    zoo.locate(url)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    assert murd.load(url).version == 1
    assert "mine@2" in run("zoo", "pull", url)[1] and murd.load(url).version == 2
    manifest.unlink()
    assert "downloaded before" in run("zoo", "pull", url)[2] and murd.load(url).version == 2


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_a_bad_certificate_is_named(server, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    with pytest.raises(murd.MurdError, match="certificate is not trusted .self.signed"):
        murd.load(server.url.replace("http:", "https:") + "/mine-1.zip")


def test_a_damaged_cache_is_fetched_again(server):
    (zoo.locate("mine") / "weights.safetensors").write_bytes(b"cut")
    assert murd.load("mine").name == "mine"


@pytest.mark.parametrize("path", ["../outside.txt", "a/../../outside.txt", "..\\outside.txt", "{tmp}/outside.txt"])
def test_a_zip_whose_paths_leave_its_folder_is_refused(mine, tmp_path, path):
    file = shutil.make_archive(tmp_path / "bad", "zip", mine)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(path.format(tmp=tmp_path), "text")
    with pytest.raises(murd.MurdError, match="bad.zip.*leaves its folder"):
        murd.load(file)
    assert not list(tmp_path.rglob("*outside.txt"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<html>", "as JSON"),
        ('{"format_version": 9}', "Upgrade"),
        ('{"format_version": 1, "models": [{"name": "x"}]}', "not a registry"),
        ('{"format_version": 1, "models": [{"name": "x", "version": 1, "location": "../x", "sha256": ""}]}', "outside"),
    ],
)
def test_a_bad_registry_is_named(server, tmp_path, content, message):
    (tmp_path / "host" / "registry.json").write_text(content)
    with pytest.raises(murd.MurdError, match=f"{server.url}/registry.json.*{message}"):
        murd.load("mine")


def test_the_non_commercial_model_is_listed_so_and_pulled_from_a_clone(run, tmp_path, monkeypatch):
    clone = own_registry()
    monkeypatch.setattr(
        zoo,
        "own_registry",
        lambda: Registry(str(tmp_path / "registry.json"), [x for x in clone.listings if not x.bundled]),
    )
    assert "(non-commercial)" in run("zoo", "list")[1]
    status, _, err = run("zoo", "pull", "t1w-oasis")
    assert status == 2 and "Set MURD_REGISTRY to the zoo/ folder" in err
    monkeypatch.setenv("MURD_REGISTRY", str(Path(clone.place).parent))
    assert run("zoo", "pull", "t1w-oasis")[0] == 0
    monkeypatch.delenv("MURD_REGISTRY")
    assert murd.load("t1w-oasis").sites[-1] == "siemens-1.5t"


def test_show_and_verify(run, mine):
    assert "philips-1.5t" in run("zoo", "show", mine)[1]
    assert run("zoo", "verify", mine)[0] == 0
    (mine / "translate.tflite").write_bytes(b"cut")
    status, _, err = run("zoo", "verify", mine)
    assert status == 2 and "translate.tflite" in err
