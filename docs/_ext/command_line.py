"""The directive `qkm-commands`, which documents each command with the text of its `--help`."""

import inspect
import re
from collections import defaultdict

from sphinx.util.docutils import SphinxDirective
from typer.core import TyperArgument
from typer.main import get_command

from qkm_runtime.cli.app import app as qkm

FLAG = re.compile(r"(?<![\w`-])--?[a-z][a-z-]*")


class Commands(SphinxDirective):
    """A section for each command of `qkm`. It is for use in reStructuredText."""

    def run(self):
        """Return the sections."""
        # Sphinx cannot tell when the commands have changed.
        self.env.note_reread()
        first_command_with = {}
        lines = []
        for name, command in get_command(qkm).commands.items():
            lines += command_section(name, command, first_command_with)
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def command_section(name, command, first_command_with):
    """Return the lines that document a command.

    `first_command_with` maps each flag's entry to the command that first showed it, and gains this
    command's entries. A panel of flags that an earlier command has too is shown only by its names.
    """
    arguments = [param for param in command.params if isinstance(param, TyperArgument)]
    usage = " ".join(["qkm", name, *map(usage_name, arguments), "[OPTIONS]"])
    title = f"qkm {name}"
    lines = [f".. _qkm-{name}:", "", title, "-" * len(title), ""]
    lines += [".. code-block:: none", "", f"   {usage}", ""]
    lines += [as_rst(inspect.cleandoc(command.help)), ""]

    panels = defaultdict(list)
    for param in command.params:
        panels[param.rich_help_panel].append(param)
    for param in panels.pop(None, []):
        lines += entry(param)
    for panel, params in panels.items():
        lines += [f".. rubric:: {panel}", ""]
        earlier = {first_command_with.setdefault(tuple(entry(param)), name) for param in params}
        if len(earlier) == 1 and name not in earlier:
            names = ", ".join(map(flag_names, params))
            lines += [f"As for ``qkm {earlier.pop()}``: {names}.", ""]
            continue
        for param in params:
            lines += entry(param)
    return lines


def entry(param):
    """Return the lines that describe an argument or a flag."""
    if isinstance(param, TyperArgument):
        term = f"``{usage_name(param).strip('[]')}``"
    else:
        term = flag_names(param)
        if not param.is_flag:
            term += f" *{param.metavar or 'VALUE'}*"
    description = as_rst(param.help or "")
    if isinstance(param.show_default, str):
        description += f" The default is {param.show_default}."
    elif param.show_default and param.default not in (None, False):
        default = param.opts[0] if param.default is True else param.default
        description += f" The default is ``{default}``."
    return [term, f"   {description}", ""]


def usage_name(argument):
    """Return an argument's name in capitals, and in brackets if it may be left out."""
    name = (argument.metavar or argument.name.upper()).strip("[]")
    return name if argument.required else f"[{name}]"


def flag_names(flag):
    """Return every spelling of a flag, as code."""
    return " / ".join(f"``{name}``" for name in [*flag.opts, *flag.secondary_opts])


def as_rst(help_text):
    """Set the flags in a help text as code, and leave its code spans as they are."""
    parts = help_text.split("`")
    parts[::2] = [FLAG.sub(r"``\g<0>``", part) for part in parts[::2]]
    return "`".join(parts)


def setup(app):
    """Register the extension with Sphinx."""
    app.add_directive("qkm-commands", Commands)
    return {"parallel_read_safe": True}
