"""Write docs/api.md from the docstrings: `python scripts/api.py`.

The source is read and never imported, so the page is the same whatever is installed.
"""

import fnmatch
import re
import sys
import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import griffe

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "api.md"
PACKAGE = "pypsa_prosumer"
# Title, the page that explains the task, and the names. `plot.*` is all of that module's.
TASKS = [
    ("Adding prosumers", "component", "split_loads add_prosumers read_series"),
    ("Households", "households", "add_evs add_hot_water add_homes time_of_use"),
    (
        "Solving",
        "market",
        "extra_functionality optimize_with_rolling_horizon add_spinning_reserve add_angle_limit "
        "add_losses",
    ),
    ("Reading results", None, "self_consumption bills spinning_reserve kept_margin to_native"),
    ("Stability", "voltage-stability", "assess_stability loadability qv_curve modal_analysis"),
    ("Handing over a snapshot", "ac-conversion", "to_pandapower export_snapshot"),
    ("Studies", "study", "study.run_study study.run_network study.open_study study.Study"),
    ("The NEM network", "nem14", "networks.nem14 networks.load_assumptions networks.fetch_traces"),
    ("Figures", None, "plot.*"),
    ("Checks and errors", "supported", "check InputError SolveError"),
]
HEAD = """\
<!-- Written from the docstrings by `python scripts/api.py`. -->

# API

All public names, as they are reached after `import pypsa_prosumer as pro`. The examples take their
own function, `pypsa`, `pd` and `Path` as imported. The components' attributes are under
[`ProsumerAggregator`](component.md#attributes) and [`ProsumerStore`](households.md#attributes).
"""
STARS = {griffe.ParameterKind.var_positional: "*", griffe.ParameterKind.var_keyword: "**"}

Names = dict[str, griffe.Object]


def public_names(root: Path = ROOT) -> Names:
    """Return what `__all__` lists, in the package and in the modules that it lists."""
    package = griffe.load(
        PACKAGE, search_paths=[root], try_relative_path=False, allow_inspection=False
    )

    def walk(module: griffe.Module, prefix: str) -> Iterator[tuple[str, griffe.Object]]:
        for name in module.exports:
            found = module[name].final_target if module[name].is_alias else module[name]
            yield from walk(found, f"{name}.") if found.is_module else [(prefix + name, found)]

    return dict(walk(package, ""))


def by_task(public: Names) -> dict[str, Names]:
    """Sort the names by task, each followed by the class of its result if only it gives that."""
    tasks: dict[str, Names] = {}
    for title, _, listed in TASKS:
        tasks[title] = {}
        for pattern in listed.split():
            for name in fnmatch.filter(public, pattern):
                tasks[title][name] = public[name]
                result = _own_class_returned(public[name])
                if result and result not in public.values():
                    tasks[title][result.name] = result
    return tasks


def _own_class_returned(item: griffe.Object) -> griffe.Object | None:
    path = getattr(getattr(item, "returns", None), "canonical_path", "")
    return item.modules_collection[path] if path.startswith(f"{PACKAGE}.") else None


def gaps(public: Names) -> list[str]:
    """List what is public and undocumented, or documented and gone."""
    placed = {k: item for names in by_task(public).values() for k, item in names.items()}
    found = [f"{name} is in none of TASKS" for name in public if name not in placed]
    for name, item in placed.items():
        found += _gaps(name, item)
    return found


def _gaps(name: str, item: griffe.Object) -> Iterator[str]:
    if not item.docstring:
        yield f"{name} has no docstring"
        return
    described = {
        each.lstrip("*")
        for section in _sections(item)
        if section.kind.value in ("parameters", "attributes")
        for entry in section.value
        for each in entry.name.split(", ")
        if entry.description
    }
    if item.is_class:
        members = {k: member for k, member in item.members.items() if not k.startswith("_")}
        for member in _described_apart(item):
            yield from _gaps(f"{name}.{member.name}", members.pop(member.name))
        real = set(members)
    else:
        real = {parameter.name for parameter in getattr(item, "parameters", ())} - {"self"}
        if item.parent.is_class:  # a method's one line may name its parameter
            described |= {k for k in real if f"`{k}`" in item.docstring.value}
    yield from (f"{name} does not describe {k}" for k in sorted(real - described))
    yield from (f"{name} describes {k}, which it lacks" for k in sorted(described - real))


def _described_apart(item: griffe.Object) -> list[griffe.Object]:
    """Return a class's public methods and properties."""
    members = [member for k, member in item.members.items() if not k.startswith("_")]
    return [member for member in members if member.is_function or "property" in member.labels]


def _sections(item: griffe.Object) -> list[griffe.DocstringSection]:
    # Without its parent, griffe keeps the docstring's types and puts in no private aliases.
    return griffe.Docstring(item.docstring.value).parse("numpy", warnings=False)


def page(public: Names) -> str:
    """Return the page as Markdown."""
    tasks = by_task(public)
    known = {name for names in tasks.values() for name in names}
    index = [f"| {title} | {', '.join(map(_link, names))} |" for title, names in tasks.items()]
    blocks = [HEAD.strip(), "\n".join(["| task | names |", "|---|---|", *index])]
    for title, manual, _ in TASKS:
        blocks.append(f"## {title}")
        if manual:
            heading = (PAGE.parent / f"{manual}.md").read_text("utf-8").partition("\n")[0]
            blocks.append(f"In the manual: [{heading.removeprefix('# ')}]({manual}.md).")
        for name, item in tasks[title].items():
            blocks.append(f"### {_heading(name)}")
            if item.is_function:
                blocks.append(f"```py\n{_signature(f'pro.{name}', item)}\n```")
            blocks += [_linked(block, name, item, known) for block in _body(item)]
    return "\n\n".join(blocks) + "\n"


def _signature(name: str, function: griffe.Function) -> str:
    parts = []
    for parameter in function.parameters:
        if parameter.kind is griffe.ParameterKind.keyword_only and "*" not in parts:
            parts.append("*")
        if parameter.kind in STARS:
            parts.append(STARS[parameter.kind] + parameter.name)
        elif parameter.name != "self":
            parts.append(parameter.name + _default(parameter, function))
    lines, opening = [f"{name}("], ""
    for part in parts:
        if len(lines[-1] + part) > 84:
            lines[-1] += ","
            lines.append(f"    {part}")
        else:
            lines[-1] += opening + part
        opening = ", "
    return "\n".join(lines) + f") -> {function.returns}"


def _default(parameter: griffe.Parameter, function: griffe.Function) -> str:
    value = parameter.default
    if value is None:
        return ""
    if isinstance(value, griffe.ExprName | griffe.ExprAttribute):
        named = function.modules_collection[value.canonical_path]
        value = named.value if named.is_attribute else f"pro.{named.name}"
    return f"={value}"


def _body(item: griffe.Object) -> Iterator[str]:
    if item.is_class and item.bases:
        yield f"A `{item.bases[0]}`."
    for section in _sections(item):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind in ("parameters", "attributes"):
            # griffe makes an entry of each name in "horizon, overlap : int".
            alike = groupby(section.value, lambda entry: (entry.annotation, entry.description))
            yield "\n".join(_bullet([k.name for k in same], *shared) for shared, same in alike)
        elif kind in ("returns", "raises"):
            for entry in section.value:
                yield f"**{kind.title()}** `{entry.annotation}`. {entry.description}".strip()
        elif kind == "examples":
            for part, text in section.value:
                yield f"```pycon\n{text}\n```" if part.value == "examples" else text
        else:
            raise ValueError(f"{item.path} has a section of {kind}. Add that kind to _body.")
    if item.is_class and (members := _described_apart(item)):
        yield "Properties and methods:"
        yield "\n".join(
            _bullet([_signature(k.name, k) if k.is_function else k.name], None, k.docstring.value)
            for k in members
        )


def _bullet(names: list[str], kind: str | None, description: str) -> str:
    listed = ", ".join(f"`{name}`" for name in ", ".join(names).split(", "))
    text = textwrap.indent(description, "  ").lstrip()
    return f"- {listed}{f' (*{kind}*)' if kind else ''}: {text}"


def _heading(name: str) -> str:
    # Anchors have no case, so `Loadability` would share that of `loadability`.
    return f"class `{name}`" if name.rpartition(".")[2][0].isupper() else f"`{name}`"


def _link(name: str, shown: str | None = None) -> str:
    anchor = re.sub("[`.]", "", _heading(name)).lower().replace(" ", "-")
    return f"[`{shown or name}`](#{anchor})"


def _linked(block: str, name: str, item: griffe.Object, known: set[str]) -> str:
    """Link the public names in a block, unless they are the item's own or its members'."""
    own = {*item.members, *(parameter.name for parameter in getattr(item, "parameters", ()))}
    module = name.rpartition(".")[0]

    def link(match: re.Match[str]) -> str:
        word = match[2]
        meant = (f"{module}.{word}", word.removeprefix(f"{PACKAGE}."))
        target = next((k for k in meant if k in known), name)
        is_label = (
            match.string.endswith("- ", 0, match.start()) or word in own and not item.is_class
        )
        return match[0] if target == name or is_label else _link(target, word)

    return block if block.startswith("```") else re.sub(r"(`+)([^`]+)\1", link, block)


if __name__ == "__main__":
    names = public_names()
    if missing := gaps(names):
        sys.exit("\n".join(missing))
    PAGE.write_text(page(names), "utf-8", newline="\n")
