"""No image is built here: the files are linted, and their commands run in a fresh environment."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

from ssmh.library.first_model import BEST_FIRST
from tests.library.home import photo
from tests.planted import settings_in
from tests.server import Server, wait_until

ROOT = Path(__file__).parents[2]
DOCKERFILE = ROOT / "docker" / "Dockerfile"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def instructions(name):
    lines = DOCKERFILE.read_text().replace("\\\n", " ").splitlines()
    return [line.split(maxsplit=1)[1] for line in lines if line.startswith(f"{name} ")]


SOURCES = [
    name for line in instructions("COPY") if "--from" not in line for name in line.split()[:-1]
]


def tool(name):
    found = shutil.which(
        name, path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    return found or pytest.skip(f"{name} is not installed")


def test_hadolint_finds_nothing():
    linted = subprocess.run([tool("hadolint"), DOCKERFILE], capture_output=True, text=True)
    assert linted.returncode == 0, linted.stdout


def test_compose_accepts_the_file():
    command = [tool("docker-compose"), "--profile", "milvus", "--profile", "photos", "config", "-q"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr


def test_the_build_context_holds_all_that_the_image_copies():
    kept = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sorted(kept) == sorted(SOURCES)


def test_compose_publishes_only_on_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 4
    assert all(port.startswith("127.0.0.1:") for port in ports)


@pytest.mark.slow
def test_the_images_own_commands_install_and_serve_the_demo_and_a_folder(tmp_path, built_demo):
    def moved(text):
        return re.sub(r"/opt/venv|/var/lib/ssmh|/photos", lambda path: f"{tmp_path}{path[0]}", text)

    source = tmp_path / "src"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python").symlink_to(sys.executable)
    if (installed := built_demo / "site-packages").exists():  # Then pip has less to fetch.
        packages = sysconfig.get_path("purelib", "venv", {"base": moved("/opt/venv")})
        own = shutil.ignore_patterns("pip", "pip-*", "ssmh*")
        shutil.copytree(installed, packages, ignore=own, copy_function=os.link)
    building = os.environ | dict([instructions("ARG")[0].split("=")])
    building |= {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "PIP_COMPILE": "false"}
    building.pop("PIP_CONSTRAINT", None)  # The image has to name the lock itself.
    subprocess.run(moved(instructions("RUN")[0]), shell=True, cwd=source, env=building, check=True)
    shutil.rmtree(source)

    image = dict(pair.split("=") for pair in shlex.split(moved(instructions("ENV")[0])))
    image["PATH"] = image["PATH"].replace("$PATH", os.environ["PATH"])

    image["PYTHONDONTWRITEBYTECODE"] = ""  # Compiled on first use, since pip was told not to.

    def inside(command):
        words = [moved(word) for word in command]
        return subprocess.run(
            words, cwd=tmp_path, env=os.environ | image, capture_output=True, text=True
        )

    # The pictures, their features and the model need not be made a second time.
    shutil.copytree(built_demo / "ssmh-demo/models", image["SSMH_MODEL_STORE"])
    shutil.copytree(built_demo / "cache", cache := Path(image["SSMH_CACHE_DIR"]))
    shutil.copytree(built_demo / "ssmh-demo/emoji", cache / "demo/emoji")
    trainer = inside(SERVICES["trainer"]["command"])
    assert trainer.returncode == 0, trainer.stderr
    unguarded = inside(json.loads(instructions("CMD")[0]))
    assert unguarded.returncode == 2
    assert "SSMH_API_KEY" in unguarded.stderr

    program, *arguments = SERVICES["service"]["command"]
    settings = settings_in(tmp_path / "var/lib/ssmh")
    assert str(settings.model_store) == image["SSMH_MODEL_STORE"]
    assert str(settings.data_dir) == image["SSMH_DATA_DIR"]
    command = [moved(f"/opt/venv/bin/{program}"), *arguments]
    with Server(settings, "--host", "127.0.0.1", command=command, cwd=tmp_path) as server:
        check = instructions("HEALTHCHECK")[0].partition("CMD")[2].replace("8000", str(server.port))
        assert inside(json.loads(check)).returncode == 0
        assert "<html" in server.http.get("/").text
        hits = server.hits("text", tags=["fruit"])
        assert sum("fruit" in hit["tags"] for hit in hits) >= 8
    assert inside(json.loads(check)).returncode == 1

    assert "${PHOTOS:-./photos}:/photos:ro" in SERVICES["photos"]["volumes"]
    photo(tmp_path / "photos/kite.jpg", 0)
    program, *arguments = map(moved, SERVICES["photos"]["command"])
    command = [moved(f"/opt/venv/bin/{program}"), *arguments]
    settings = settings_in(tmp_path / "own volumes")
    with Server(settings, "--host", "127.0.0.1", command=command, cwd=tmp_path) as server:
        wait_until(lambda: server.http.get("/v1/items/kite.jpg/original").is_success, 400)
        assert server.json("GET", "/v1/library")["features"] == BEST_FIRST[0]
    assert os.listdir(tmp_path / "photos") == ["kite.jpg"]  # noqa: PTH208
