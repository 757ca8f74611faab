"""The wheel, in an environment of its own outside the checkout, with nothing but its dependencies."""

import subprocess
import sys
from pathlib import Path

import pytest

import farflung
from tests.support.service import environment, until

ROOT = Path(__file__).parent.parent


@pytest.mark.timeout(900)  # it compiles the kernels anew
def test_the_wheel_installs_and_runs_select_and_the_demo(rig, tmp_path):
    def run(*command):
        clean = {name: value for name, value in environment().items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
        done = subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    uv, installed = [sys.executable, "-m", "uv", "--quiet"], tmp_path / "env" / "bin" / "farflung"
    run(*uv, "build", "--wheel", "--python", sys.executable, "--out-dir", "dist", ROOT)
    run(*uv, "venv", "--python", sys.executable, "env")
    run(
        *uv,
        "pip",
        "install",
        "--python",
        "env",
        "--constraint",
        ROOT / "requirements.lock",
        *tmp_path.glob("dist/*.whl"),
    )
    assert run(installed, "--version").stdout == f"farflung {farflung.__version__}\n"
    (package,) = tmp_path.glob("env/lib/*/site-packages/farflung")
    assert [(package / name).exists() for name in ("py.typed", "web/page/index.html")] == [True, True]

    (tmp_path / "few.csv").write_text("id,x,y\na,0,0\nb,1,0\nc,3,4\n")
    first = run(installed, "select", "few.csv", "--k", "2")
    assert "sum = 5, the best possible" in first.stdout
    assert "Compiling" in first.stderr
    assert "Compiling" not in run(installed, "select", "few.csv", "--k", "2").stderr

    shown = run(installed, "demo", "--brokers", rig.connection.brokers)
    assert len({line.split()[1] for line in shown.stdout.splitlines()[2:27]}) == 25
    assert 'farflung_points_total{outcome="accepted"} 30000.0' in shown.stdout
    name = shown.stderr.partition("Published 30,000 points to ")[2].partition(".")[0]
    assert name.startswith("farflung-demo")
    until(lambda: not [topic for topic in rig.admin._client.list_topics() if topic.startswith(name)])
