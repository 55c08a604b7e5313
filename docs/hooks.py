"""Has markdown-exec run every `python` and `bash` block of the manual, and show what it prints and draws.

A Python block that begins with an import starts afresh, and any other goes on from the one before. The tutorial is one
program. Blocks marked `py` or `sh` are only shown. An error or a `ConvergenceWarning` fails the build.

The site also gets the notebooks, which are in a folder beside the manual's.
"""

import html
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jupytext
import matplotlib
from mkdocs.exceptions import PluginError
from mkdocs.plugins import CombinedEvent, event_priority
from mkdocs.structure.files import File

import jaxpart

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
HEADING = re.compile(r"^#+ (.*)$", re.MULTILINE)
NO_OUTPUT = re.compile(r'<div class="[^"]*highlight"><pre><span></span><code>\s*</code></pre></div>')
pictures: dict[str, bytes] = {}
scratch = tempfile.TemporaryDirectory()

matplotlib.use("Agg")
matplotlib.rcParams.update({"figure.figsize": (6.4, 4.2), "figure.constrained_layout.use": True})
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# The notebooks' progress bars would stay on their pages.
os.environ["TQDM_MININTERVAL"] = "1e9"


def drawn(name: str, root: str, title: str) -> str:
    """Takes the open figures and the pictures that a command wrote, and returns their HTML."""
    from matplotlib import pyplot

    found = []
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(image := io.BytesIO(), dpi=150)
        found.append((image.getvalue(), f'width="{90 * pyplot.gcf().get_figwidth():.0f}"'))
    pyplot.close("all")
    for file in sorted(Path(scratch.name).glob("*.png"), key=os.path.getmtime):
        found.append((file.read_bytes(), ""))
        file.unlink()
    tags = []
    for index, (data, size) in enumerate(found):
        pictures[path := f"figures/{name}-{index}.png"] = data
        tags.append(f'<p><img src="{root}{path}" alt="{title}" {size}></p>')
    return "".join(tags)


@event_priority(100)
def _add_notebooks(files, config):
    """Before mkdocs-jupyter looks for them."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File(f"notebooks/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))


def _add_tutorial(files, config):
    """After it has, since this notebook is only for downloading."""
    tutorial = jupytext.reads(files.get_file_from_path("tutorial.md").content_string, "md")
    tutorial.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    files.append(File.generated(config, "tutorial.ipynb", content=jupytext.writes(tutorial, "ipynb")))


on_files = CombinedEvent(_add_notebooks, _add_tutorial)


def on_page_markdown(markdown, page, config, files):
    warnings.simplefilter("error", jaxpart.ConvergenceWarning)
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    name, root = page.file.src_uri.removesuffix(".md").replace("/", "-"), "../" * page.url.count("/")
    count = program = 0

    def running(block):
        nonlocal count, program
        language, code = block.groups()
        count, program = count + 1, program + (code.startswith("import") and name != "tutorial")
        title = html.escape(HEADING.findall(BLOCK.sub("", markdown[: block.start()]))[-1])
        options = f'source="above" result="text" session="{name}-{program}" workdir="{scratch.name}"'
        show = f"import sys; print(sys.modules[{__name__!r}].drawn('{name}-{count}', {root!r}, {title!r}))"
        return f'```{language} exec="1" {options}\n{code}```\n\n```python exec="1" html="1"\n{show}\n```'

    # A link to a notebook is written for the repository, where it leads out of the manual's folder.
    return BLOCK.sub(running, markdown).replace("](../../notebooks/", "](../notebooks/")


def on_page_content(content, page, config, files):
    # Notebooks and commands have processes of their own, where a warning is only printed.
    if re.search("ConvergenceWarning: |jaxpart: warning: ", content):
        raise PluginError(f"{page.file.src_uri} has a result that did not converge.")
    if page.file.src_uri.endswith(".ipynb"):
        return f'<p><a href="{Path(page.file.src_uri).name}" download>Download this notebook</a></p>{content}'
    return NO_OUTPUT.sub("", content)


def on_post_build(config):
    for path, data in pictures.items():
        (file := Path(config.site_dir, path)).parent.mkdir(exist_ok=True)
        file.write_bytes(data)
