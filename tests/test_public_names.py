"""What is public is a promise. A line may be added to the record, or gain an optional argument."""

import dataclasses
import inspect
import re
from pathlib import Path

import diffgames as dg

RECORD = Path(__file__).parent / "public_names.txt"
PAGES = [RECORD.parent.parent / "README.md", *(RECORD.parent.parent / "docs").glob("*.md")]
FOR_USERS = "".join(x.read_text() for x in PAGES if x.stem not in ("architecture", "development"))
# A class's members are public if the manual's code shows them.
SHOWN = set(re.findall(r"\b[a-zA-Z]\w*", " ".join(re.findall(r"```.*?```|`.*?`", FOR_USERS, re.S))))


def public(module=dg, prefix="dg"):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def lines():
    for name, value in public():
        if not inspect.isclass(value):
            yield name + signature(value)
            continue
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("diffgames")]
        own_init = any("def __init__" in inspect.getsource(kind) for kind in ours)
        yield name + (signature(value.__init__) if own_init else "")
        members = {member for kind in ours for member in vars(kind)}
        if dataclasses.is_dataclass(value) and not own_init:
            members |= {field.name for field in dataclasses.fields(value)}
        for member in sorted(member for member in members if member in SHOWN):
            found = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(found) if inspect.isroutine(found) else "")


def test_the_public_signatures_are_those_on_record():
    assert list(lines()) == RECORD.read_text().splitlines()


def test_every_public_name_has_an_example():
    assert not [name for name, value in public() if ">>>" not in (value.__doc__ or "")]


if __name__ == "__main__":  # after adding a name: python tests/test_public_names.py
    RECORD.write_text("\n".join(lines()) + "\n")
