"""Run the given notebooks in full, and store their outputs without timestamps."""

import sys

import nbformat
from nbclient import NotebookClient

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    settings = {"record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    NotebookClient(notebook, **settings).execute()
    nbformat.write(notebook, path)
