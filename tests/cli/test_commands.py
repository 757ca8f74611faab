"""The commands, run as a user runs them."""

import json
import shlex
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import typer

from farflung.broker.local import free_port
from farflung.cli import make_app
from tests.support.service import environment, farflung, until

ROWS = "id,x,kind,tags,note\n" + "".join(f"p{n},{n},{'ab'[n > 1]}/{n % 2},\"['t{n % 3}']\",n{n}\n" for n in range(10))


def complaints(done):
    return sum(not line.startswith(("Columns: ", "Compiling ")) for line in done.stderr.splitlines())


@pytest.fixture
def select(tmp_path):
    (tmp_path / "rows.csv").write_text(ROWS)
    (tmp_path / "caps.csv").write_text("a/0,0\nb/1,0\n")
    (tmp_path / "caps.json").write_text('{"a/0": 0, "b/1": 0}')
    (tmp_path / "rules.py").write_text("def no_nine(ids):\n    return 'p9' not in ids\n")
    return lambda *flags: farflung("select", "rows.csv", "--vector", "x", *flags, cwd=tmp_path)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [0, 1, 8, 9]),
        ("--category kind --caps caps.csv --method sequential", [1, 2, 6, 8]),
        ("--category kind --matroid laminar --caps a=1 --method full --exact", [0, 2, 8, 9]),
        ("--category kind --caps caps.json", [1, 2, 6, 8]),
        ("--category kind --matroid laminar --cap 1 --caps b=3", [0, 2, 8, 9]),
        ("--category kind --at-least b/0=3", [0, 2, 6, 8]),
        ("--matroid rules:no_nine --metric manhattan", [0, 1, 7, 8]),
    ],
)
def test_select_under_each_kind_of_quota(select, flags, expected):
    done = select("--k", 4, "--objective", "sum", "--json", *flags.split())
    reply = json.loads(done.stdout)
    assert (done.returncode, reply["best_on_summary"]) == (0, True)
    assert reply["value"] == sum(abs(a - b) for a in expected for b in expected) / 2
    assert all(point["payload"]["note"] == f"n{point['id'][1:]}" for point in reply["points"])


def test_explain_tells_the_plan_on_standard_error_and_leaves_the_answer_alone(select):
    plain, explained = select("--k", 3), select("--k", 3, "--explain")
    assert (explained.stdout, "Because" in plain.stderr) == (plain.stdout, False)
    assert "  Reduce:  none; every point is a candidate\n" in explained.stderr
    assert "  Because: the points are few enough to search directly" in explained.stderr


def test_a_cap_on_lists_is_transversal_and_a_partial_answer_warns(select):
    done = select("--k", 4, "--objective", "sum", "--category", "tags", "--cap", 1)
    assert done.returncode == 0
    assert done.stdout.split()[:3] == ["id", "tags", "assigned"]
    assert "sum = 16, the best possible. 3 of 10 points" in done.stdout
    assert done.stderr.splitlines()[-1].startswith("Warning: Only 3 of 4 points")


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("", "--k is required"),
        ("--k 0", "k must be a whole number"),
        ("--k two", "--k 'two'"),
        ("--k 2 --cap 1", "--category"),
        ("--k 2 --metric cosine", 'rows.csv, row 2: in "x", the vector is zero'),
        ("--k 2 --metric precomputed", "must be square"),
        ("--k 2 --matroid uniform --cap 1", "--cap has no meaning"),
        ("--k 2 --category kind --caps a=x", "such as sport=2"),
        ("--k 2 --matroid rules:missing", "cannot be loaded"),
    ],
)
def test_bad_input_is_one_line_and_status_2(select, flags, says):
    done = select(*flags.split())
    assert (done.returncode, done.stdout, complaints(done)) == (2, "", 1)
    assert says in done.stderr


def test_select_takes_a_precomputed_matrix(tmp_path):
    np.save(tmp_path / "d.npy", np.array([[0, 1, 5], [1, 0, 2], [5, 2, 0]]))
    reply = json.loads(farflung("select", tmp_path / "d.npy", "--k", 2, "--metric", "precomputed", "--json").stdout)
    assert ([point["id"] for point in reply["points"]], reply["value"], reply["upper_bound"]) == ([0, 2], 5, None)


def test_users_text_stays_text_on_the_terminal(tmp_path):
    (tmp_path / "a.jsonl").write_text(json.dumps({"id": "[bold]x[/]\x1b[2J", "vector": [1], "\x07": ":smile:\x9b"}))
    shown = farflung("select", tmp_path / "a.jsonl", "--k", 1).stdout
    assert all(text in shown for text in (r"[bold]x[/]\x1b[2J", r":smile:\x9b", r"\x07"))


def test_publish_without_ids_sends_no_keys_so_a_second_file_replaces_nothing(rig, tmp_path):
    (tmp_path / "a.csv").write_text("a,b,c,d,category,title\n1,0,0,0,x,first\n0,1,0,0,y,second\n")
    rig.serve()
    for _ in range(2):
        assert "Published 2 points" in farflung("publish", tmp_path / "a.csv", "--vector", "a,b,c,d", *rig.flags).stderr
    assert {record.key for record in rig.read(rig.topics.points)[0]} == {None}
    table = farflung("query", "--k", 4, *rig.flags).stdout
    assert (table.count("first"), table.count("second")) == (2, 2)
    refused = farflung("query", "--k", 9, "--json", *rig.flags)
    assert (refused.returncode, json.loads(refused.stdout)["status"]) == (2, "error")


def test_with_no_broker_or_no_service_query_and_publish_say_so_in_one_line(rig, tmp_path):
    (tmp_path / "a.csv").write_text("vector\n1\n")
    nobody = ["--brokers", f"127.0.0.1:{free_port()}"]
    outcomes = [
        (farflung("query", *nobody), "Cannot reach Kafka"),
        (farflung("publish", tmp_path / "a.csv", *nobody), "Cannot reach Kafka"),
        (farflung("publish", tmp_path / "a.csv", *rig.flags), "There is no topic"),
    ]
    rig.create(rig.topics.control)
    rig.create(rig.topics.replies)
    outcomes.append((farflung("query", "--wait", 0, *rig.flags), "No service answered"))
    for done, says in outcomes:
        assert (done.returncode, complaints(done)) == (1, 1)
        assert says in done.stderr


def test_a_flag_beats_a_variable_which_beats_the_config_file(rig, tmp_path):
    (tmp_path / "f.toml").write_text('k = 2\ndim = 9\nmetric = "manhattan"\nsummary-mb = 99\n[caps]\na = 0\n')
    env = {"FARFLUNG_CONFIG": str(tmp_path / "f.toml"), "FARFLUNG_K": "3", "FARFLUNG_DIM": "7"}
    service = rig.serve(problem=["--dim", 4], env=env)
    rig.publish(10)
    settings = until(service.checkpoints)[0].header.settings
    assert (settings["dim"], settings["k"], settings["metric"], settings["matroid"]["caps"]) == (
        4,
        3,
        "manhattan",
        {"a": 0},
    )


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--k 5", "needs --dim"),
        ("--k 5 --metric haversine --dim 3", "2 numbers, not 3"),
        ("--k 5 --dim 3 --metric precomputed", "cannot use --metric precomputed"),
        ("--k 1000 --dim 4096", "--summary-mb"),
        ("--k 5 --dim 3 --sasl PLAIN", "SASL needs"),
        ("--k 5 --dim 3 --config f.toml", '"dims" is not a setting'),
    ],
)
def test_serve_refuses_bad_settings_before_it_connects(tmp_path, flags, says):
    (tmp_path / "f.toml").write_text("dims = 3")
    done = farflung("serve", *flags.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert says in done.stderr


def test_help_and_query_load_neither_numba_nor_pyarrow():
    script = "import sys, farflung.cli, farflung.kafka.client; print({'numba', 'pyarrow', 'numpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("name", typer.main.get_command(make_app()).commands)
def test_each_commands_help_has_an_example_whose_flags_exist(name):
    command = typer.main.get_command(make_app()).commands[name]
    example = shlex.split(command.help.partition("Example: ")[2].splitlines()[0])
    assert example[:2] == ["farflung", name]
    assert {word for word in example if word.startswith("--")} <= {flag for one in command.params for flag in one.opts}


def test_the_shell_can_complete_commands_and_flags():
    asking = {"_FARFLUNG_COMPLETE": "complete_bash", "COMP_WORDS": "farflung serve --win", "COMP_CWORD": "2"}
    assert farflung(env=asking).stdout.split() == ["--window"]


@pytest.mark.parametrize(("command", "running"), [("demo", "Published"), ("broker", "Kafka is ready")])
@pytest.mark.external
def test_ctrl_c_stops_all_that_was_started(command, running, tmp_path):
    flags = ["--port", str(free_port())] if command == "broker" else []
    arguments, env = [sys.executable, "-m", "farflung", command, *flags], environment({"TMPDIR": str(tmp_path)})
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, env=env) as process:
        assert any(running in line for line in process.stderr)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert children
    assert not any(child.is_running() for child in children)
    assert not list(tmp_path.glob("farflung-*"))


def test_a_download_that_fails_says_what_to_do(tmp_path):
    maven = tmp_path / "mvn"
    maven.write_text("#!/bin/sh\necho '[ERROR] no route'\nexit 1\n")
    maven.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{environment()['PATH']}", "XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    done = farflung("broker", "--port", free_port(), env=env)
    assert done.returncode == 1
    assert "Could not download Apache Kafka (mvn: [ERROR] no route). Check the network" in done.stderr
    assert not list(tmp_path.rglob("kafka-*"))
