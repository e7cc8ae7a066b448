"""The manual as a site: sphinx-build -W docs build/site

The pages are plain Markdown, so that they read well in the repository too. What only a site needs is added
here as they are read: the navigation, and the links from public names to their docstrings.
"""

import inspect
import re
from typing import Any

from pygments.lexers.special import TextLexer

import stabilize

project = "stabilize"
release = stabilize.__version__
copyright = "the stabilize authors, under the MIT licence"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"  # as in Markdown, for the names in docstrings
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 600
nb_execution_in_temp, nb_output_stderr = True, "remove"
autodoc_typehints, autodoc_member_order = "none", "bysource"
toc_object_entries_show_parents = "hide"
napoleon_use_ivar, napoleon_use_rtype = True, False
copybutton_exclude = ".linenos, .gp, .go"  # prompts and output

html_theme, html_title = "pydata_sphinx_theme", "stabilize"
html_theme_options = {"header_links_before_dropdown": 6, "secondary_sidebar_items": ["page-toc"]}
html_sidebars: dict[str, list[str]] = {page: [] for page in ("index", "tutorial", "glossary", "architecture")}
html_static_path, html_css_files = ["_static"], ["manual.css"]

_SECTIONS = ("tutorial", "guides/index", "reference/index", "background/index", "glossary", "architecture")
_API = "reference/api"
_MODEL_MEMBERS = "with_parameters, to_dict"  # its other members are not public


def _write_api_pages(app: Any) -> None:
    """A page for each public name. They are not kept in the repository."""
    (folder := app.srcdir / "reference" / "python").mkdir(exist_ok=True)
    for name in stabilize.__all__:
        member = getattr(stabilize, name)
        text = f"{name}\n{'=' * len(name)}\n\n"
        if not inspect.isclass(member):
            text += f".. autofunction:: stabilize.{name}\n"
        elif issubclass(member, Exception):
            text += f".. autoexception:: stabilize.{name}\n"
        else:
            methods = [each for each, _ in inspect.getmembers(member, inspect.isfunction) if each[0] != "_"]
            shown = _MODEL_MEMBERS if name == "Model" else ", ".join(methods)
            text += f".. autoclass:: stabilize.{name}()\n"
            text += f"   :members: {shown}\n   :inherited-members:\n" if shown else ""
        # The suffix keeps fit and Fit apart on a file system that ignores case.
        (folder / f"{_page_of(name)}.rst").write_text(text, "utf-8")


def _page_of(name: str) -> str:
    return f"{name}-class" if name[0].isupper() else name


def _add_navigation(app: Any, page: str, source: list[str]) -> None:
    """The pages under a section are those that its index links to, in that order."""
    if page == "index":
        children = list(_SECTIONS)
    elif page.endswith("/index"):
        children = re.findall(r"\]\(([\w-]+)\.(?:md|ipynb)\)", source[0])
    elif page == _API:
        public = re.compile(rf"`({'|'.join(stabilize.__all__)})`")
        children = [f"python/{_page_of(name)}" for name in public.findall(source[0])]
        source[0] = public.sub(r"{py:obj}`~stabilize.\1`", source[0])
    else:
        return
    source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(dict.fromkeys(children)) + "\n```\n"


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("builder-inited", _write_api_pages)
    app.connect("source-read", _add_navigation)
