"""Sphinx's settings for the manual. Neither the build nor the site may use the network."""

import logging
import sys
from pathlib import Path

from sphinx.highlighting import lexer_classes

from qkm_runtime import __version__

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

# A dependency of the theme would turn on every library's log, unless logging is set up first.
logging.basicConfig(level=logging.WARNING)
# Pygments does not know CSV.
lexer_classes["csv"] = lexer_classes["none"]

project = "qkm_runtime"
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    # These are in `_ext`.
    "command_line",
    "example_scripts",
    "mathml",
    "navigation",
]

# The pages use only what GitHub's Markdown has too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "none"
# Keep quotes straight, since most of them enclose a value that a reader may copy.
smartquotes_action = "D"

# The docstrings put code between single backticks, as Markdown does.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
# Without this, a fitted attribute such as `labels_` loses its underscore.
strip_signature_backslash = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "gallery_dirs": "gallery",
    # The tests run the first against a stand-in for IBM, and the second takes several minutes.
    "filename_pattern": r"/(?!device_run|comparator_study)\w+\.py$",
    # A script's output depends on the package too, so an unchanged script must run again.
    "run_stale_examples": True,
    "within_subsection_order": "example_scripts.position",
    "reset_argv": "example_scripts.arguments",
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = f"qkm_runtime {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
