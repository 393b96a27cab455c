"""What the reference lists is what is public, and it keeps working.

Each release's file in `stored/` has the names that it added, and is never edited. Record additions with
`python -m tests.test_public_api`, which refuses to record a break.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

from qec_torch.cli.main import commands

ROOT = Path(__file__).resolve().parent.parent
RELEASED = [ROOT / "tests" / "stored" / name for name in ("public_api.json", "public_api_2.json")]
ADDITIONS = RELEASED[0].with_name("public_api_3.json")
_INTERNAL_CONSTRUCTORS = {"Controls", "Program", "Schedule", "ParameterSpace", "FactorGraph", "Playlist"}


def listed():
    """{module: {name: members}}, from the reference's tables."""
    sections = re.findall(
        r"(?s)## `([\w.]+)`\n(.*?)(?=\n## )", (ROOT / "docs" / "reference.md").read_text("utf-8")
    )
    return {
        module: {
            name: re.findall(r"`(\w+)`", members)
            for names, members in re.findall(r"(?m)^\| (`.*?) \|(.*?)\|", table)
            for name in re.findall(r"`(\w+)`", names)
        }
        for module, table in sections
    }


def arguments(thing):
    """Such as "circuit *, seed=": the order, which are keyword-only, and which are optional."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    return " ".join(
        f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}{'=' * (p.default is not p.empty)}"
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    )


def current_api():
    api = {}
    for module, names in listed().items():
        for name, members in names.items():
            thing = getattr(importlib.import_module(module), name)
            api[f"{module}.{name}"] = "" if name in _INTERNAL_CONSTRUCTORS else arguments(thing)
            for member in members:
                is_field = any(member in inspect.get_annotations(base) for base in thing.__mro__)
                api[f"{module}.{name}.{member}"] = "" if is_field else arguments(getattr(thing, member))
    for name, command in commands.commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                api[f"qec-torch {name} {flag}"] = ""
                api |= {
                    f"qec-torch {name} {flag} {choice}": ""
                    for choice in getattr(parameter.type, "choices", ())
                }
    return api


def still_accepts(old, new):
    """Whether every call that fitted the old arguments fits the new."""
    old, new = old.split(), new.split()
    by_name = {word.strip("*="): word for word in new}
    kept = all(
        by_name.get(word.strip("*="), "").endswith("=" if word.endswith("=") else (word[-1], "="))
        for word in old
    )
    positional = [[word.strip("=") for word in words if word[0] != "*"] for words in (old, new)]
    required = {word.strip("*") for word in new if not word.endswith("=")}
    return (
        kept
        and positional[1][: len(positional[0])] == positional[0]
        and required <= {w.strip("*") for w in old}
    )


def released():
    return [entry for path in RELEASED for entry in json.loads(path.read_text()).items()]


def breaks():
    now = current_api()
    return [name for name, old in released() if name not in now or not still_accepts(old, now[name])]


def additions():
    return dict(current_api().items() - released())


def test_the_reference_lists_exactly_what_is_public():
    modules = listed()
    assert "qec_torch" in modules
    for module, names in modules.items():
        public = {
            name: getattr(importlib.import_module(module), name)
            for name in importlib.import_module(module).__all__
        }
        assert {name for name, thing in public.items() if not inspect.ismodule(thing)} == set(names)
        assert {thing.__name__ for thing in public.values() if inspect.ismodule(thing)} <= set(modules)


def test_nothing_that_was_public_has_broken():
    assert breaks() == []


def test_additions_are_recorded():
    assert additions() == json.loads(ADDITIONS.read_text()), (
        "record the additions: python -m tests.test_public_api"
    )


def test_the_guard_tells_a_break_from_an_addition():
    assert all(still_accepts("a b= *c=", new) for new in ["a b= *c=", "a= b= d= *c=", "a b= c= *e="])
    assert not any(
        still_accepts("a b= *c=", new) for new in ["a b=", "b= a= *c=", "a b *c=", "a *b= *c=", "a b= *c= *d"]
    )


if __name__ == "__main__":
    assert not breaks(), breaks()
    ADDITIONS.write_text(json.dumps(additions(), indent=0, sort_keys=True) + "\n")
