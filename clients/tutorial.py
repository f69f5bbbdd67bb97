"""Runs the code blocks of docs/tutorial.md, by curl and by the Python client, against the server at TELESCOPE_URL.

Both ways must print the same numbers, and the page must show about those.
"""

import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = (Path(__file__).parent.parent / "docs/tutorial.md").read_text()
# The page's figures are rounded, and move within their errors when a seed's bits change.
SHOWN_WITHIN = 0.25


def blocks(language: str) -> str:
    return "".join(re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE))


def figures(text: str) -> dict[str, float]:
    return {name: float(number) for name, number in (line.rsplit(maxsplit=1) for line in text.splitlines())}


with tempfile.TemporaryDirectory() as folder:
    shell, python = Path(folder, "tutorial.sh"), Path(folder, "tutorial.py")
    shell.write_text(blocks("sh"))
    python.write_text(blocks("python"))
    subprocess.run(["mypy", "--strict", "--follow-imports", "silent", python], check=True)
    by_curl = figures(subprocess.check_output(["bash", "-euo", "pipefail", shell], cwd=folder, text=True))
    by_client = figures(subprocess.check_output([sys.executable, python], text=True))

shown = figures(blocks("text"))
print(by_curl)
assert by_curl == by_client, f"the Python client gives {by_client}"
assert list(shown) == list(by_curl), f"the page shows {list(shown)}"
for name, number in by_curl.items():
    assert math.isclose(shown[name], number, rel_tol=SHOWN_WITHIN), f"the page shows {shown[name]} for {name}"
