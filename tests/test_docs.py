"""The examples in the README and the manual, run in order, page by page."""

import re
import shlex
from pathlib import Path

import pytest

import switchopt

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCK = re.compile(r"^```(\w+) ?(.*)\n((?:.*\n)*?)```$", re.MULTILINE)


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if re.search("```(sh|python)", text)])
def test_the_examples(page, cli, capsys):
    printed = ""
    for language, path, code in BLOCK.findall(TEXTS[page]):
        if language in ("csv", "toml"):
            Path(path).parent.mkdir(exist_ok=True)
            Path(path).write_text(code)
        elif language == "sh":
            for line in code.splitlines():
                outcome = cli("", *shlex.split(line, comments=True)[1:])
                assert outcome.status == 0, outcome.err
                printed = outcome.out
        elif language == "python":
            exec(code, {})
            printed = capsys.readouterr().out
        elif one_liner := re.search(r'^python -c "(.*)"$', code, re.MULTILINE):
            exec(one_liner[1], {})
        elif language == "output":
            for line in code.replace("...", "").splitlines():
                assert squeezed(line) in squeezed(printed)


@pytest.mark.parametrize("page", PAGES)
def test_the_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[path.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_and_json_key_is_in_the_manual(cli):
    assert [name for name in switchopt.__all__ if f"`{name}`" not in TEXTS["api.md"]] == []
    for command in (
        "solve b4 -k 1",
        "evaluate b4",
        "validate b4 -k 1",
        "curve b4 -k 1",
        "convert b4 out",
        "schedule b4 --budgets 1 --switch-cost 1",
        "sensitivity b4 -k 1 --samples 2",
    ):
        assert [key for key in cli(command, "--json").json if f"`{key}`" not in TEXTS["commands.md"]] == []
