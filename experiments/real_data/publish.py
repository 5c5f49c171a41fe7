"""Copy the latest tables and the figure into the docs. The prose around them is left to be checked."""

import re
import shutil
from pathlib import Path

from experiments.reporting import output_folder

TABLE = r"(?:^\|.*\n)+"


def refreshed(page: str, report: str) -> str:
    """Return the page with each table of the report in place of the first one under the same heading."""
    for title, table in re.findall(rf"^## (.+)\n\n({TABLE})", report, re.MULTILINE):
        found = re.search(rf"^#+ {re.escape(title)}\n(?:(?![#|]).*\n)*({TABLE})", page, re.MULTILINE)
        if found is None:
            raise ValueError(f"The page has no table under the heading {title!r}.")
        page = page[: found.start(1)] + table + page[found.end(1) :]
    return page


if __name__ == "__main__":
    results, page = output_folder("real_data"), Path("docs", "results", "real-data.md")
    reports = "\n".join(path.read_text(encoding="utf-8") for path in results.glob("*.md"))
    page.write_text(refreshed(page.read_text(encoding="utf-8"), reports), encoding="utf-8")
    if (figure := results / "wake.png").exists():
        shutil.copy(figure, Path("docs", "figures"))
