"""Prints, as JSON, what still works after each of the given private names has gone from its library.

A name is taken away as a new version would take it: it is renamed throughout the library's loaded code, so
the library itself keeps working. Each name gets a forked child, which only then imports torchapprox.
"""

import copy
import functools
import gc
import json
import os
import pkgutil
import re
import sys
import tempfile
import traceback
import types
import warnings

import torch
import transformers
import transformers.models.whisper.generation_whisper

SIZES = {"vocab_size": 64, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2}
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 2, "max_position_embeddings": 64}
MODELS = {
    "llama": {**HEADS, "tie_word_embeddings": True},
    "mixtral": {**HEADS, "num_local_experts": 2, "num_experts_per_tok": 2},
    "rwkv": {"rescale_every": 1},
}
TOKENS = torch.arange(3, 63).repeat(3, 1)


def renamed_code(code, name):
    def renamed(value):
        if isinstance(value, types.CodeType):
            return renamed_code(value, name)
        if isinstance(value, tuple):
            return tuple(map(renamed, value))
        return f"{name}_2" if isinstance(value, str) and value == name else value

    parts = ("co_names", "co_consts", "co_varnames", "co_cellvars", "co_freevars")
    return code.replace(**{part: renamed(getattr(code, part)) for part in parts})


def rename(library, name, everything):
    """Returns how many functions, classes and modules had the name."""
    count = 0
    for each in everything:
        if type(each) is types.FunctionType:
            code, each.__code__ = each.__code__, renamed_code(each.__code__, name)
            count += each.__code__ != code
            if name in (each.__kwdefaults__ or ()):
                each.__kwdefaults__[f"{name}_2"] = each.__kwdefaults__.pop(name)
        elif name in vars(each):
            setattr(each, f"{name}_2", vars(each)[name])
            delattr(each, name)
            count += 1
    for path in [path for path in sys.modules if path.startswith(library) and name in path.split(".")]:
        sys.modules[path.replace(name, f"{name}_2")], sys.modules[path] = sys.modules[path], None
    return count


def library_objects(library):
    """The library's functions, classes and modules."""

    def home(each):
        if type(each) is types.FunctionType:
            return each.__globals__.get("__name__")
        if issubclass(type(each), types.ModuleType):
            return vars(each).get("__name__")
        return vars(each).get("__module__") if issubclass(type(each), type) else None

    return [each for each in gc.get_objects() if str(home(each)).startswith(library)]


@torch.no_grad()
def logits(model):
    return model(TOKENS).logits


def error(ours, exact):
    return float((ours - exact).norm() / exact.norm())


def dense_model(kind):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES, **MODELS[kind])
    with tempfile.TemporaryDirectory() as folder:
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        return copy.deepcopy(transformers.AutoModelForCausalLM.from_pretrained(folder))


def refusal(action):
    """None if the action works, or else its message, which must be a clear refusal."""
    try:
        action()
    except ValueError as refused:
        if re.search("upgrade torchapprox|torchapprox does not know", str(refused)):
            return str(refused)
        raise
    return None


def try_model(ta, kind, checkpoints):
    model, outcome = dense_model(kind), {}
    exact, classes = logits(model), [*map(type, model.modules())]
    if message := refusal(lambda: ta.patch(model, calibration=[TOKENS])):
        assert [*map(type, model.modules())] == classes and torch.equal(logits(model), exact)
        return {"patch": message}
    patched, report = logits(model), ta.report(model)
    assert report.replaced and error(patched, exact) < 0.05
    if left := [layer.name for layer in report.left if layer.name.endswith("experts")]:
        outcome["left"] = left[0]
    with tempfile.TemporaryDirectory() as folder:
        if message := refusal(lambda: model.save_pretrained(folder)):
            assert not os.listdir(folder) and torch.equal(logits(model), patched)
            outcome["save"] = message
        else:
            assert error(logits(model.from_pretrained(folder)), patched) < 0.01

    def load():
        loaded = model.from_pretrained(os.path.join(checkpoints, kind))
        assert ta.report(loaded).replaced and error(logits(loaded), exact) < 0.05

    if message := refusal(load):
        outcome["load"] = message
    assert error(logits(ta.unpatch(model)), exact) < 0.05
    assert [*map(type, model.modules())] == classes
    assert (model.get_output_embeddings().weight is model.get_input_embeddings().weight) == (kind == "llama")
    return outcome


def imported():
    import torchapprox as ta

    ta.patching.select.selection.MIN_WIDTH = 32
    ta.ops.has_quick_int8 = lambda device: True
    return ta


def try_everything(kinds, checkpoints):
    ta = imported()
    a, b, linear = torch.randn(64, 64), torch.randn(64, 64), torch.nn.Linear(64, 64)
    assert error(ta.matmul(a, b, tol=0.05), a @ b) < 0.05
    layer = ta.ApproxLinear.from_linear(linear)
    with torch.no_grad():
        assert error(layer(a), linear(a)) < 0.03 and error(layer.weight + 0, linear.weight) < 0.03
    return {kind: try_model(ta, kind, checkpoints) for kind in kinds}


def in_child(action):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            result = action()
        except BaseException:
            result = {"failed": traceback.format_exc()}
        os.write(writer, json.dumps(result).encode())
        os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        result = json.load(pipe)
    os.waitpid(child, 0)
    return result


def save_checkpoints(folder):
    for kind in MODELS:
        imported().patch(dense_model(kind), calibration=[TOKENS]).save_pretrained(os.path.join(folder, kind))
    return list(sys.modules)


def main(cases):
    """`cases` maps "library name" to the kinds of model to try."""
    torch.set_num_threads(1)  # torch's threads do not survive a fork
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as checkpoints:
        for kind in MODELS:
            logits(dense_model(kind))
        # Whatever a child would import is imported here, once, so that the renaming reaches it.
        for module in in_child(lambda: save_checkpoints(checkpoints)):
            if module.startswith(("transformers.", "accelerate")) and module not in sys.modules:
                __import__(module)
        assert "torchapprox" not in sys.modules
        objects = {library: library_objects(library) for library in ("transformers", "accelerate")}
        gc.freeze()

        def try_without(library, name, kinds):
            if library == "torch":  # its names are in compiled code, which does not use them itself
                owner, _, last = name.rpartition(".")
                delattr(pkgutil.resolve_name(owner), last)
            else:
                assert rename(library, name, objects[library]), f"{library} has no {name}"
            return try_everything(kinds, checkpoints)

        results = {
            case: in_child(functools.partial(try_without, *case.split(), kinds))
            for case, kinds in cases.items()
        }
    print(json.dumps(results))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
