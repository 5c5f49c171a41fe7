"""How Sphinx builds the site from these pages, the README, the docstrings and the examples."""

import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx_gallery.sorting import ExplicitOrder

import torch_spopinf

ROOT = Path(__file__).parents[1]

project = "torch_spopinf"
author = "The torch_spopinf developers"
copyright = f"2026, {author}"
release = torch_spopinf.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
myst_heading_anchors = 3
suppress_warnings = ["config.cache"]  # this file holds functions, which Sphinx cannot cache

default_role = "py:obj"  # so that `name` in a docstring links to that name
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False  # which would show an attribute's type for the argument of the same name
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": ROOT / "examples",
    "gallery_dirs": "examples",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "paper_method.py",
            "reduced_model.py",
            "neural_closure.py",
            "turbulence_closure.py",
            "sensors_with_gaps.py",
            "control.py",
        ]
    ),
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "parallel": 2,
}

# What the package or a framework calls, and a user does not. `reference/extending.md` lists the hooks of a model.
HOOKS = {
    *("make_stepper", "make_state", "make_history", "make_state_at", "named_parts", "calibration_knobs"),
    *("prepare_training", "held_parameters", "training_metrics", "describe_additions", "export_arrays"),
    *("in_own_order", "at_own_points", "flattened", "padded", "require_fit", "of_modes", "takes_log", "go_on_from"),
    *("coefficient_count", "describe_noise", "ensemble", "signals"),
}


def members_for_users(module: str, name: str) -> list[str]:
    """Return the methods and the properties of a class that its page shows. The template of a class calls this."""
    kind = getattr(__import__(module, fromlist=[name]), name)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_spopinf")]
    others = [base for base in kind.__mro__ if base not in ours]
    shown = set()
    for base in ours:
        for member, value in vars(base).items():
            has_text = (
                hasattr(value, "__get__") and getattr(value, "__doc__", None) and "tuplegetter" not in repr(value)
            )
            overrides = any(hasattr(other, member) for other in others)
            if has_text and member[0] != "_" and (not overrides or member in ("forward", "load_from_checkpoint")):
                shown.add(member)
    return sorted(shown - HOOKS, key=lambda member: (not callable(getattr(kind, member)), member))  # methods first


autosummary_context = {"members_for_users": members_for_users}


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the README the front page, and point each link to an example's script at its page in the gallery."""
    if name == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        readme = readme.replace("](examples/", "](../examples/").replace("](docs/", "](")
        source[0] = readme.replace("](CITATION.cff)", "](../CITATION.cff)") + "\n" + source[0]
    source[0] = re.sub(r"\]\(\.\./((?:\.\./)*examples/\w+)\.py\)", r"](\1.rst)", source[0])


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("source-read", adapt_page)
    return {"parallel_read_safe": True}
