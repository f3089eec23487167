"""A Markdown extension for the site: each command's own help, and formulas as MathML."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor
from typer.core import TyperGroup
from typer.main import get_command

from jaxmoveout.cli.main import app

HELP_MARK = "<!-- The site lists every command's options here. -->"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class CommandHelp(Preprocessor):
    """Puts each command's help in place of `HELP_MARK`, so that it cannot go out of date."""

    def run(self, lines: list[str]) -> list[str]:
        if HELP_MARK not in lines:
            return lines
        program = get_command(app)
        assert isinstance(program, TyperGroup)
        parent = program.context_class(program, info_name="jaxmoveout", terminal_width=78)
        sections = ["## Every option"]
        for name, command in program.commands.items():
            text = command.get_help(command.context_class(command, parent, name))
            sections.append(f"### {name}\n\n```text\n{text}\n```")
        return "\n".join(lines).replace(HELP_MARK, "\n\n".join(sections)).split("\n")


class MathML(Postprocessor):
    """Turns LaTeX into MathML, which browsers draw with no script and no network."""

    def run(self, text: str) -> str:
        def mathml(match: re.Match[str]) -> str:
            tag, latex = match.groups()
            markup = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
            return f'<{tag} class="formula">{markup}</{tag}>'

        return FORMULA.sub(mathml, text)


class SiteMarkdown(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # The higher priority runs first: the help goes in before code fences are read.
        md.preprocessors.register(CommandHelp(md), "command_help", 100)
        md.postprocessors.register(MathML(md), "mathml", 0)
