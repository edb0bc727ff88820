"""MkDocs hooks that complete the API page and keep links to the repository's files working."""

import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "pypsa_prosumer"
# A link from a page to a file outside docs/, such as ](../networks/README.md).
_OUTSIDE = re.compile(r"(?<=\]\()\.\./([^)#]+)")
_RELATIVE = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def public_names(root: Path = ROOT) -> dict[str, griffe.Object]:
    """Return what `__all__` lists, and the classes of their results, by their dotted paths.

    The source is read and never imported, so the result is the same whatever is installed.
    """
    package = griffe.load(
        PACKAGE, search_paths=[root], try_relative_path=False, allow_inspection=False
    )

    def walk(module: griffe.Module) -> Iterator[tuple[str, griffe.Object]]:
        for name in module.exports:
            found = module[name].final_target if module[name].is_alias else module[name]
            yield from walk(found) if found.is_module else [(f"{module.path}.{name}", found)]

    names = dict(walk(package))
    for item in list(names.values()):
        path = getattr(getattr(item, "returns", None), "canonical_path", "")
        if path.startswith(f"{PACKAGE}."):
            result = package.modules_collection[path]
            if result.is_class and result.canonical_path not in {k.path for k in names.values()}:
                names[result.canonical_path] = result
    return names


def with_all_names(markdown: str, names: dict[str, griffe.Object]) -> str:
    """Return the API page with every public name on it.

    The class of a result follows the function that returns it. Any other name that the page does
    not place goes to its end.
    """
    missing = [path for path in names if f"::: {path}\n" not in markdown]
    if any(_returned_by(path, names) is None for path in missing):
        markdown += "\n## Other names\n"
    for path in missing:
        if function := _returned_by(path, names):
            entry = f"::: {function}\n"
            markdown = markdown.replace(entry, f"{entry}\n::: {path}\n")
        else:
            markdown += f"\n::: {path}\n"
    # Short anchors let other pages link to api.md#bills.
    return re.sub(
        rf"^::: {PACKAGE}\.(.+)\n",
        lambda entry: f"[](){{#{entry[1]}}}\n\n{entry[0]}{_heading(entry[1], names)}",
        markdown,
        flags=re.MULTILINE,
    )


def _heading(name: str, names: dict[str, griffe.Object]) -> str:
    """Return the options that title an entry as users write it: `plot.margin`, `Loadability`."""
    if (item := names.get(f"{PACKAGE}.{name}")) is None:
        raise PluginError(f"docs/api.md lists {name}, which is not in __all__. Remove its line.")
    shown = item.name if item.is_class else name
    return f"    options: {{heading: {shown}, toc_label: {shown}}}\n"


def _returned_by(path: str, names: dict[str, griffe.Object]) -> str | None:
    """Return the first public function whose result is of the class at `path`."""
    for name, item in names.items():
        returned = getattr(getattr(item, "returns", None), "canonical_path", "")
        if returned.startswith(PACKAGE) and item.modules_collection[returned].path == (
            names[path].path
        ):
            return name
    return None


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the files outside docs/ that pages link to, and those that they link to in turn."""
    pages = [file.content_string for file in files.documentation_pages()]
    wanted = [path for text in pages for path in _OUTSIDE.findall(text)]
    while wanted:
        path = wanted.pop()
        source = ROOT / path
        if not source.is_file() or _site_path(path) in files.src_uris:
            continue  # MkDocs reports a link that leads nowhere.
        text = _as_markdown(source)
        if source.suffix in (".md", ".ipynb"):
            folder = posixpath.dirname(path)
            linked = [posixpath.normpath(f"{folder}/{k}") for k in _RELATIVE.findall(text)]
            wanted += [k for k in linked if not k.startswith("docs/")]
            text = _RELATIVE.sub(lambda link, folder=folder: _from_copy(folder, link[0]), text)
        files.append(File.generated(config, _site_path(path), content=text))
    return files


def _site_path(path: str) -> str:
    """Return where a file of the repository is in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"repository/{path.removesuffix('.md').removeprefix('.')}.md"


def _from_copy(folder: str, link: str) -> str:
    target = _site_path(posixpath.normpath(posixpath.join(folder or ".", link)))
    return posixpath.relpath(target, f"repository/{folder}")


def _as_markdown(source: Path) -> str:
    """Return a page that shows a text file or the cells of a notebook."""
    text = source.read_text("utf-8")
    if source.suffix == ".md":
        return text
    if source.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        return "\n\n".join(f"```python\n{k}\n```" if kind == "code" else k for kind, k in cells)
    title = source.relative_to(ROOT).as_posix()
    return f"# `{title}`\n\n````{source.suffix.removeprefix('.')}\n{text}\n````\n"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Return a page's Markdown with its links into the repository turned to the site's copies."""
    if page.file.src_uri == "api.md":
        markdown = with_all_names(markdown, public_names())
    if page.file.generated_by:
        return markdown
    return _OUTSIDE.sub(lambda link: _site_path(link[1]), markdown)
