"""Reads a loop in transformers' source, to tell whether it only hands each block's output to the next."""

import ast
import functools
import inspect
import textwrap
from types import CodeType, FrameType

# What an argument may be made of. None of it calls anything.
_INERT = (
    *(ast.Name, ast.Attribute, ast.Subscript, ast.Slice, ast.Constant, ast.keyword, ast.Load),
    *(ast.IfExp, ast.BoolOp, ast.boolop, ast.UnaryOp, ast.Not),
)


def only_passes_on(caller: FrameType) -> bool:
    """Whether `caller` is starting a loop such as `for block in blocks: hidden = block(hidden, mask)`."""
    home = caller.f_globals.get("__name__", "")
    return home.startswith("transformers.models.") and caller.f_lineno in _plain_loops(caller.f_code)


@functools.cache
def _plain_loops(code: CodeType) -> set[int]:
    try:
        lines, first = inspect.getsourcelines(code)
        tree = ast.parse(textwrap.dedent("".join(lines)))
    except (OSError, SyntaxError):
        return set()
    return {
        first + node.lineno - 1 for node in ast.walk(tree) if isinstance(node, ast.For) and is_plain(node)
    }


def is_plain(loop: ast.For) -> bool:
    match loop:
        case ast.For(ast.Name(block), blocks):
            pass
        case ast.For(ast.Tuple([ast.Name(), ast.Name(block)]), ast.Call(ast.Name("enumerate"), [blocks], [])):
            pass
        case _:
            return False
    match loop.body:
        case [ast.Assign([ast.Name(output)], ast.Call(ast.Name(called), [ast.Name(input), *others], named))]:
            nodes = [node for part in (blocks, *others, *named) for node in ast.walk(part)]
            names = {node.id for node in nodes if isinstance(node, ast.Name)}
            inert = all(isinstance(node, _INERT) for node in nodes)
            return inert and (called, output) == (block, input) and names.isdisjoint((block, input))
    return False
