"""docs/warnings.md quotes every warning that the source can give, and none that it cannot."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GAP = "…"
# The lists whose sentences reach the user as warnings, or as doubts on a page.
GATHERED = re.compile(r"(problems|repairs|report\.notes|report\.flags.*|flags\[.*\])\.append")


def wordings(node):
    """Each string below a node, with a gap for whatever is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else GAP for part in node.values)
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                yield from wordings(part)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from wordings(child)


def warnings_in(tree):
    """The line and the wordings of each warning. One that only passes on another's text has none, and is skipped."""
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        nodes = list(ast.walk(function))
        assigned = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            name = ast.unparse(call.func)
            if name in ("warn", "warnings.warn") or GATHERED.fullmatch(name):
                message = assigned.get(ast.unparse(call.args[0]), call.args[0])
                if found := list(wordings(message)):
                    yield call.lineno, found


def quotations():
    rows = [line for line in (ROOT / "docs" / "warnings.md").read_text().splitlines() if line.startswith('| "')]
    return [quoted for row in rows for quoted in re.findall('"([^"]+)"', row)]


def matches(quoted, texts):
    pattern = re.compile(".+".join(map(re.escape, quoted.split(GAP))))
    return any(pattern.search(text) for text in texts)


def with_constants_filled_in(tree):
    assignments = (node for node in tree.body if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant))
    texts = {ast.unparse(node.targets[0]): node.value for node in assignments if isinstance(node.value.value, str)}
    for string in (node for node in ast.walk(tree) if isinstance(node, ast.JoinedStr)):
        string.values = [
            texts.get(ast.unparse(part.value), part) if isinstance(part, ast.FormattedValue) else part
            for part in string.values
        ]
    return tree


def sources():
    paths = (ROOT / "murd").rglob("*.py")
    return {path.relative_to(ROOT).as_posix(): with_constants_filled_in(ast.parse(path.read_text())) for path in paths}


def test_every_warning_is_listed():
    listed = quotations()
    given = {f"{name}:{line}": texts for name, tree in sources().items() for line, texts in warnings_in(tree)}
    assert len(given) > 60, "the search no longer finds the warnings"
    missing = {place: texts[0] for place, texts in given.items() if not any(matches(q, texts) for q in listed)}
    assert not missing, f"Add a row for each of these to docs/warnings.md: {missing}"


def test_every_listed_warning_exists():
    texts = [text for tree in sources().values() for text in wordings(tree)]
    assert not [quoted for quoted in quotations() if not matches(quoted, texts)]
