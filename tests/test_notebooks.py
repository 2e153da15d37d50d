import re

import nbclient
import nbformat
import pytest

from support import ROOT


def figures(notebook):
    return sum(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_a_notebook_opens_with_its_figures_and_draws_them_again(path):
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    assert not any(re.search(r"(from|import) kras[._]|from kras ", cell.source) for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert figures(notebook) == stored > 0
