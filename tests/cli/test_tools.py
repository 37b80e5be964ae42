"""Runs the commands and programs of docs/tools.md. Folders named as its models hold tiny ones."""

import contextlib
import math
import os
import re
import shlex
import signal
import socket
import string
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
import openai
import pytest
import torch
import transformers
from sentence_transformers import SentenceTransformer
from tokenizers import Tokenizer, decoders, models

from torchapprox.cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the page's commands are for a POSIX shell")

PAGE = (Path(__file__).parents[2] / "docs" / "tools.md").read_text(encoding="utf-8")
LETTERS = ["<end>", *string.printable]
NOTES = ["The first note is short.", "A second one, with more to say about 42 things."]
PATIENCE = 600  # seconds. Only a hang takes so long


def blocks(heading):
    """The code blocks of one section, by language."""
    section = PAGE.split(f"# {heading}\n")[1].split("\n## ")[0]
    found = re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL)
    assert len(dict(found)) == len(found), "a block would not be run"
    return dict(found)


def save_with_tokenizer(model, folder):
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(LETTERS)}, []))
    tokenizer.decoder = decoders.Fuse()
    template = "{% for message in messages %}{{ message.content }}{% endfor %}"
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, eos_token="<end>", pad_token="<end>", chat_template=template
    ).save_pretrained(folder)
    model.save_pretrained(folder)


@pytest.fixture(scope="module")
def folder(kit, tmp_path_factory):
    """The page's working folder, after its first command."""
    folder = tmp_path_factory.mktemp("tools")
    (folder / "notes.txt").write_text("\n".join(NOTES))
    program, *arguments = shlex.split(blocks("Serving, evaluation and embedding")["sh"])
    settings = {"vocab_size": len(LETTERS), "eos_token_id": 0, "initializer_range": 0.1}
    model = kit.model("llama", num_hidden_layers=2, max_position_embeddings=4096, **settings)
    model.lm_head.weight.data[0] = 0  # so that no answer ends early
    save_with_tokenizer(model, folder / arguments[1])
    with contextlib.chdir(folder):
        assert program == "torchapprox" and main(arguments) == 0
    return folder


def run(line, folder, environment):
    done = subprocess.run(line, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def test_the_page_has_no_section_that_is_not_run():
    assert re.findall("^## (.*)", PAGE, re.MULTILINE) == ["Serving", "Evaluation", "Embedding"]


# The harness would spend half a minute on an index of its thousands of built-in tasks.
WITHOUT_BUILT_IN_TASKS = """
import functools, sys
if sys.orig_argv[1].endswith("lm_eval"):
    from lm_eval.tasks import TaskManager
    TaskManager.__init__ = functools.partialmethod(TaskManager.__init__, include_defaults=False)
"""


def test_evaluation(kit, folder, shell_environment, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_BUILT_IN_TASKS)
    shell_environment["PYTHONPATH"] += f"{os.pathsep}{tmp_path}"
    page = blocks("Evaluation")
    (folder / "notes.yaml").write_text(page["yaml"])
    table = run(page["sh"], folder, shell_environment).stdout
    score = float(re.search(r"bits_per_byte\W+([\d.]+)", table)[1])
    model = transformers.AutoModelForCausalLM.from_pretrained(folder / "smol")
    assert kit.replaced(model)
    with torch.no_grad():
        texts = [torch.tensor([[0, *map(LETTERS.index, note)]]) for note in NOTES]
        nats = sum(model(ids, labels=ids).loss * (ids.numel() - 1) for ids in texts)
    assert score == pytest.approx(float(nats) / math.log(2) / len("".join(NOTES)), abs=2e-4)


def test_embedding(kit, folder, shell_environment):
    page = blocks("Embedding")
    assert "torchapprox" not in page["python"]
    (folder / "embed.py").write_text(page["python"])
    source = folder / re.search(r'SentenceTransformer\("(.*?)"', page["python"])[1]
    save_with_tokenizer(transformers.BertModel(kit.model("bert", initializer_range=0.05).config), source)
    said = run(page["sh"], folder, shell_environment).stderr
    assert said.count("torchapprox: patched BertModel") == 1
    exact = SentenceTransformer(str(source), device="cpu").encode(NOTES, convert_to_tensor=True)
    assert 1e-4 < kit.error(torch.from_numpy(numpy.load(folder / "notes.npy")), exact) < 0.02
    assert len(os.listdir(shell_environment["TORCHAPPROX_CACHE"])) == 1


@contextlib.contextmanager
def serving(line, port, folder, environment):
    log = folder / "server.log"
    with log.open("w") as file:
        streams = {"stdout": file, "stderr": file, "start_new_session": True}
        server = subprocess.Popen(shlex.split(line), cwd=folder, env=environment, **streams)
    try:
        deadline = time.monotonic() + PATIENCE
        while "Uvicorn running" not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused", max_retries=0)
        assert server.poll() is None and "Traceback" not in log.read_text(), log.read_text()
        server.terminate()
        assert server.wait(PATIENCE) in (0, -signal.SIGTERM)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def chat(client, prompt, tokens):
    messages = [{"role": "user", "content": prompt}]
    return client.chat.completions.create(
        model="smol", messages=messages, max_tokens=tokens, temperature=0, stream=True
    )


def pieces(stream):
    return (chunk.choices[0].delta.content for chunk in stream if chunk.choices[0].delta.content)


def test_serving(folder, shell_environment, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    page = {language: code.replace("8000", str(port)) for language, code in blocks("Serving").items()}
    requests = [(f"Question {n}: " + "why so? " * (n * n), 40 + 5 * n) for n in range(8)]
    all_streaming = threading.Barrier(len(requests) + 1, timeout=PATIENCE)

    def among_others(request):
        stream = pieces(chat(client, *request))
        first = next(stream)
        all_streaming.wait()
        return first + "".join(stream)

    with serving(page["sh"], port, folder, shell_environment) as client:
        capsys.readouterr()
        exec(page["python"], {})
        assert len(capsys.readouterr().out) == 64
        alone = ["".join(pieces(chat(client, *request))) for request in requests]
        with ThreadPoolExecutor(len(requests)) as pool, chat(client, "Talk on and on", 4000) as endless:
            next(reader := pieces(endless))
            together = pool.map(among_others, requests)
            all_streaming.wait()
            endless.close()  # hangs up in the middle of its answer
            reader.close()
            assert list(together) == alone
        assert "".join(pieces(chat(client, *requests[0]))) == alone[0]

    assert [len(text) for text in alone] == [tokens for _, tokens in requests]
    assert len({text[:40] for text in alone}) == len(alone)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder / "smol")
    for (prompt, tokens), text in zip(requests, alone, strict=True):
        ids = model.generate(torch.tensor([[*map(LETTERS.index, prompt)]]), max_new_tokens=tokens)
        assert "".join(LETTERS[each] for each in ids[0]) == prompt + text
