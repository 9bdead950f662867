"""The core's private names that its companion packages import. They are listed in `plugins/private-names.txt`.

`python -m tests.architecture.private_names` rewrites that list.
"""

import ast
import importlib

import postcard_core as pc
from postcard_core import toolkit
from tests.pages import ROOT

LIST = ROOT / "plugins" / "private-names.txt"
HEADER = """# Names of the core that are not public, and that the packages beside it import all the same.
# They may change in any release. New packages use the public API alone, so this list should only shrink.
"""


def private_names():
    public, found = {id(getattr(module, name)) for module in (pc, toolkit) for name in module.__all__}, set()
    for path in ROOT.glob("plugins/postcard_*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "postcard_core":
                module = importlib.import_module(node.module)
                names = [alias.name for alias in node.names if id(getattr(module, alias.name)) not in public]
                found |= {f"{node.module}.{name}".removeprefix("postcard_core.") for name in names}
    return sorted(found)


if __name__ == "__main__":
    LIST.write_text(HEADER + "".join(f"{name}\n" for name in private_names()))
