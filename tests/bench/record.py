"""Runs benchmarks, and puts their tables into the manual with a chart of them all.

The manual is the list of benchmarks: a table stands between `<!-- ARGUMENTS -->` and `<!-- end -->`,
and is what `tests/bench/run ARGUMENTS` prints."""

import html
import re
import shlex
import subprocess
import sys

from harness.machine import PROJECT

PAGE, CHART = PROJECT / "docs/benchmarks.md", PROJECT / "docs/benchmarks.svg"
BLOCK = re.compile(r"<!-- (?!end)(.+?) -->\n(.*?)<!-- end -->", re.S)
WIDTH, LABELS, BARS, LINE = 860, 340, 370, 20
STYLE = "text{font:13px sans-serif;fill:#222}.title{font-weight:bold}.ours{fill:#1f6fb2}.peer{fill:#aab}"


def races(page: str) -> list[tuple[str, list[tuple[str, float, str]]]]:
    """Each section's first comparison with peers: their names, seconds and memory."""
    found = []
    for section in page.split("\n## ")[1:]:
        for _, table in [own for own in BLOCK.findall(section) if "as a share" in own[1]][:1]:
            rows = [line.split("|")[1:] for line in table.strip().split("\n\n")[0].splitlines()[2:]]
            cells = [
                (row[0].strip().replace("`", ""), float(row[1]), row[2].strip()) for row in rows
            ]
            found.append((section.partition("\n")[0], cells))
    return found


def chart(page: str) -> str:
    shapes, y = [], 0
    for title, rows in races(page):
        y += LINE * 3 // 2
        shapes.append(f'<text class="title" x="8" y="{y}">{html.escape(title)}</text>')
        for name, seconds, mib in rows:
            y += LINE
            length = round(BARS * seconds / max(row[1] for row in rows))
            kind = "ours" if name.startswith("Lakelift") else "peer"
            shapes += [
                f'<text x="{LABELS - 8}" y="{y}" text-anchor="end">{html.escape(name)}</text>',
                f'<rect class="{kind}" x="{LABELS}" y="{y - 12}" width="{length}" height="15"/>',
                f'<text x="{LABELS + length + 6}" y="{y}">{seconds:.1f} s, {mib} MiB</text>',
            ]
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {y + LINE}" width="{WIDTH}"><style>{STYLE}</style>'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *shapes, "</svg>\n"])


def main() -> None:
    listed = [arguments for arguments, _ in BLOCK.findall(PAGE.read_text())]
    chosen = [
        own
        for own in listed
        if not sys.argv[1:] or own.split()[0] in sys.argv[1:] or own in sys.argv[1:]
    ]
    if not chosen:
        sys.exit("The manual has no such benchmark. It has: " + "; ".join(listed))
    for arguments in chosen:
        command = [str(PROJECT / "tests/bench/run"), *shlex.split(arguments)]
        table = subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True
        ).stdout.strip()
        print(f"{arguments}\n{table}\n", flush=True)
        start, page = f"<!-- {arguments} -->\n", PAGE.read_text()
        before, _, rest = page.partition(start)
        page = f"{before}{start}\n{table}\n\n{rest[rest.index('<!-- end -->') :]}"
        PAGE.write_text(page)
        CHART.write_text(chart(page))


if __name__ == "__main__":
    main()
