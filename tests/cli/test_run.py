"""`torchapprox run` starts a program as a shell would. Only the last test's program is slow to start."""

import json
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX's signals and scripts")

SHOW = "import json, sys; print(json.dumps([__name__, sys.argv[1:], sys.stdin.read()])); sys.exit(7)"
ODD_ARGUMENTS = ["--patch", "--", "-m", "", "two words", "--help", "--bits", "é*"]


@pytest.fixture
def run(shell_environment, tmp_path):
    def start(*words, launcher=("torchapprox", "run"), **variables):
        command, environment = [*launcher, *map(str, words)], shell_environment | variables
        return subprocess.run(
            command, env=environment, cwd=tmp_path, input="in", capture_output=True, text=True, timeout=600
        )

    return start


@pytest.mark.parametrize("flags", [[], ["--patch"], ["--patch", "--"]])
@pytest.mark.parametrize(
    "program", [["show.py"], ["-m", "show"], ["python", "-c", SHOW], ["app"], ["./tool"]]
)
def test_arguments_streams_and_the_status_pass_through(run, tmp_path, flags, program):
    (tmp_path / "app").mkdir()
    for name in ("show.py", "app/__main__.py", "tool"):
        (tmp_path / name).write_text(f"#!{sys.executable}\n{SHOW}")
    (tmp_path / "tool").chmod(0o755)
    done = run(*flags, *program, *ODD_ARGUMENTS)
    assert (done.returncode, done.stderr) == (7, "")
    assert json.loads(done.stdout) == ["__main__", ODD_ARGUMENTS, "in"]


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGUSR1, 9)])
def test_a_signal_reaches_the_program(shell_environment, sent, status):
    program = (
        "import signal, os; signal.signal(signal.SIGUSR1, lambda *_: os._exit(9)); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        ["torchapprox", "run", "python", "-c", program], env=shell_environment, **pipes
    ) as child:
        child.stdout.readline()
        child.send_signal(sent)
        assert child.wait(60) == status


def test_a_closed_pipe_ends_a_program_that_is_not_python(run):
    assert run("sh", "-c", "kill -PIPE $$; exit 3").returncode == -signal.SIGPIPE


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "name a command"),
        (["--patch", "-m"], 2, "name a command"),
        (["--pat", "python"], 2, "--pat"),
        (["--bits", "4", "python"], 2, "--bits needs --patch"),
        (["--cache-bits", "8", "python"], 2, "--cache-bits needs --patch"),
        (["--patch", "--bits=6", "python"], 2, "--bits: invalid choice"),
        (["--patch", "--bits"], 2, "--bits: expected one argument"),
        (["absent.py"], 127, "cannot run absent.py: there is no such command or script"),
        (["./noise"], 126, "cannot run ./noise"),
    ],
)
def test_what_cannot_start_is_one_line(run, tmp_path, words, status, message):
    (tmp_path / "noise").write_bytes(b"\0\1")
    (tmp_path / "noise").chmod(0o755)
    done = run(*words)
    assert done.returncode == status and message in done.stderr and done.stderr.count("\n") == 1


def test_the_main_command_lists_it_and_hands_over_to_it(command):
    assert "Run a Python command" in command("--help").out
    assert "--patch" in command("run", "--help").out


def test_a_python_that_imports_no_transformers_is_as_it_was(run):
    program = "import json, sys; print(json.dumps([sys.path, list(sys.modules)]))"
    (path, modules), (usual_path, usual) = (
        json.loads(run(sys.executable, "-c", program, launcher=launcher).stdout)
        for launcher in (["torchapprox", "run", "--patch", "bin/torchapprox", "run"], [])
    )
    assert path == usual_path and set(modules) - set(usual) <= {"sitecustomize", "__future__"}


def test_the_launcher_itself_imports_no_torch(run):
    imported = run("true", PYTHONPROFILEIMPORTTIME="1").stderr.split()
    assert "torchapprox_launcher" in imported and "torch" not in imported


@pytest.mark.parametrize(
    ("source", "printed"), [("mine = 5", "5"), ("import absent_module", "absent_module")]
)
def test_the_users_own_sitecustomize_still_runs(run, tmp_path, source, printed):
    (tmp_path / "sitecustomize.py").write_text(source)
    program = "import sys; print(getattr(sys.modules.get('sitecustomize'), 'mine', None), len(sys.meta_path))"
    search = f"{Path(__file__).parents[2]}{os.pathsep}{tmp_path}"
    ours = run("python", "-c", program, PYTHONPATH=search)
    usual = run("-c", program, launcher=[sys.executable], PYTHONPATH=search)
    assert printed in ours.stdout + ours.stderr
    (value, finders), (usual_value, usual_finders) = ours.stdout.split(), usual.stdout.split()
    assert (value, int(finders)) == (usual_value, int(usual_finders) + 1)


def test_a_python_without_torchapprox_loads_its_models_and_says_so_once(run, tmp_path):
    venv.create(tmp_path / "other", symlinks=True)
    (tmp_path / "transformers").mkdir()
    (tmp_path / "transformers" / "modeling_utils.py").write_text(
        "class PreTrainedModel:\n from_pretrained = classmethod(lambda cls, name: name)"
    )
    program = """
from transformers import modeling_utils as module
print(*map(module.PreTrainedModel.from_pretrained, "ab"), type(module.__loader__).__name__)
"""
    done = run("--patch", "other/bin/python", "-c", program)
    assert (done.returncode, done.stdout) == (0, "a b SourceFileLoader\n")
    assert done.stderr.count("\n") == 1 and "other/bin/python cannot import it" in done.stderr


WORKER = """
import multiprocessing, os, signal, sys

def serve(folder):
    os.environ["HF_HUB_CACHE"] = "set by the program"
    import huggingface_hub, torch, transformers
    assert huggingface_hub.constants.HF_HUB_CACHE == "set by the program"
    torch.set_num_threads(2)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    if not os.fork():
        signal.alarm(300)
        torch.ones(1 << 20).exp()
        with torch.no_grad():
            model(torch.arange(64)[None])
        print(type(model.lm_head).__name__, flush=True)
        os._exit(0)
    os.wait()

if __name__ == "__main__":
    worker = multiprocessing.get_context("spawn").Process(target=serve, args=sys.argv[1:])
    worker.start()
    worker.join()
"""


def test_a_spawned_worker_gets_a_patched_model_and_can_still_fork(run, tiny_model, tmp_path):
    (tmp_path / "app.py").write_text(WORKER)
    done = run(
        "--patch", "--bits", "5", "--cache-bits", "8", "app.py", tiny_model, HF_HUB_DISABLE_PROGRESS_BARS="1"
    )
    assert done.stdout == "ApproxLinear\n", done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith(
        f"torchapprox: patched GPT2LMHeadModel from {tiny_model}: 5 of 5 linear layers at 5 bits, "
        "keys and values at 8, in"
    )
