"""farflung as a new user gets it: in environments of its own, outside the checkout."""

import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import farflung
from tests.support.programs import missing, needs, running
from tests.support.service import DIRECT, environment, until
from tests.support.transcripts import steps

ROOT = Path(__file__).parent.parent
SERVERS = ("farflung broker", "farflung serve")

pytestmark = [pytest.mark.external, pytest.mark.timeout(900)]  # each installation compiles its own kernels


def users_environment(extra=None):
    ours = ("PYTHONPATH", "NUMBA_CACHE_DIR", "VIRTUAL_ENV")
    return {name: value for name, value in environment(extra).items() if name not in ours}


def run(*command, cwd, env=None):
    """What it prints, on either stream."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run(command, cwd=cwd, env=users_environment(env), **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    """A repository of the tracked files, as they are in the working tree."""
    git, folder = needs("git"), tmp_path / "farflung"
    for name in run(git, "ls-files", cwd=ROOT).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-verify", "--message", "A copy"]):
        run(git, *command, cwd=folder)
    return folder


def test_the_readme_and_the_quick_start_print_what_they_show_and_leave_nothing_in_the_clone(clone, tmp_path):
    for port in (9092, 9464):  # the commands run as written, and must not reach someone else's servers
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            missing(f"port {port} is in use")
    (demo, *readme), quick_start = (steps((clone / name).read_text()) for name in ("README.md", "docs/quickstart.md"))
    demo = demo._replace(command=f"{demo.command} BIN=../farflung-env/bin --assume-old .venv/for-demo")
    assert readme[:2] == quick_start[:2], "they install alike, so one installation serves them and the demo"

    env = {"PYTHONUNBUFFERED": "1", "TMPDIR": str(tmp_path)}
    run("bash", "-c", readme[0].command, cwd=clone, env=env)
    activate = readme[0].command.partition(" && ")[2]
    with ExitStack() as servers:
        for number, step in enumerate([*readme[1:], demo, *quick_start[2:]]):
            command = ["bash", "-c", f"{activate} && exec {step.command}"]
            if step.command.startswith(SERVERS):
                log, options = tmp_path / f"{number}.log", {"cwd": clone, "env": users_environment(env)}
                server = servers.enter_context(running(command, log, signal.SIGTERM, **options))
                wait_until_shown(step, server, log)
            else:
                output = run(*command, cwd=clone, env=env)
                assert step.matches(output), f"$ {step.command}\n{output}"
        with DIRECT.open("http://127.0.0.1:9464/") as page:
            assert b"<title>" in page.read()
    assert run("git", "status", "--porcelain", "--ignored", cwd=clone) == ""


def wait_until_shown(step, server, log):
    begun = step._replace(shown=step.shown + "...")
    until(lambda: server.poll() is not None or begun.matches(log.read_text()), 400)
    assert server.poll() is None, log.read_text()


@pytest.mark.parametrize("source", ["wheel", "git URL"])
def test_it_installs_with_nothing_but_its_dependencies_and_selects(source, clone, tmp_path):
    uv, installed = [sys.executable, "-m", "uv", "--quiet"], tmp_path / "env" / "bin" / "farflung"
    if source == "wheel":
        run(*uv, "build", "--wheel", "--python", sys.executable, "--out-dir", "dist", clone, cwd=tmp_path)
        (requirement,) = tmp_path.glob("dist/*.whl")
    else:
        requirement = f"farflung @ git+{clone.as_uri()}"
    run(*uv, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    run(*uv, "pip", "install", "--python", "env", "--constraint", ROOT / "requirements.lock", requirement, cwd=tmp_path)
    shutil.rmtree(clone)

    assert run(installed, "--version", cwd=tmp_path) == f"farflung {farflung.__version__}\n"
    (package,) = tmp_path.glob("env/lib/*/site-packages/farflung")
    data = ("py.typed", "web/page/index.html", "web/cities/cities.parquet")
    assert [name for name in data if not (package / name).exists()] == []

    (tmp_path / "few.csv").write_text("id,x,y\na,0,0\nb,1,0\nc,3,4\n")
    first, second = (run(installed, "select", "few.csv", "--k", "2", cwd=tmp_path) for _ in range(2))
    assert "min = 5, the best possible" in first
    assert ("Compiling" in first, "Compiling" in second) == (True, False)


def test_the_demo_picks_25_countries_and_removes_its_topics_from_a_given_kafka(rig):
    shown = subprocess.run(
        [sys.executable, "-m", "farflung", "demo", "--brokers", rig.connection.brokers],
        env=environment(),
        capture_output=True,
        text=True,
    )
    assert shown.returncode == 0, shown.stderr
    assert len({line.split()[1] for line in shown.stdout.splitlines()[2:27]}) == 25
    assert 'farflung_points_total{outcome="accepted"} 30000.0' in shown.stdout
    name = shown.stderr.partition("Published 30,000 points to ")[2].partition(".")[0]
    assert name.startswith("farflung-demo")
    until(lambda: not [topic for topic in rig.admin._client.list_topics() if topic.startswith(name)])
