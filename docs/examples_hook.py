"""An MkDocs hook. Pages link to the examples in the repository, so the site gets a copy of each of those."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parent.parent
LINK = re.compile(r"\]\(\.\./(examples/[^)]+)\)")


def _target(name: str) -> str:
    return name if name.endswith(".ipynb") else f"{name}.md"


def _content(path: Path) -> str:
    """A notebook as it is, to download. Any other file, or those of a folder, as a page."""
    if path.suffix == ".ipynb":
        return path.read_text(encoding="utf-8")
    files = sorted(each for each in path.rglob("*") if each.is_file() and each.suffix != ".pyc") or [path]
    return "\n".join(
        f"# {file.relative_to(ROOT)}\n\n```{'python' * (file.suffix == '.py')}\n{file.read_text(encoding='utf-8')}```\n"
        for file in files
    )


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name in {name for page in files.documentation_pages() for name in LINK.findall(page.content_string)}:
        content = _content(ROOT / name)
        files.append(File.generated(config, _target(name), content=content, inclusion=InclusionLevel.NOT_IN_NAV))


def on_page_markdown(markdown: str, **_: object) -> str:
    return LINK.sub(lambda match: f"]({_target(match[1])})", markdown)
