import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from playwright.sync_api import sync_playwright

NAMES = ["<script>window.ran=1</script>", r"$\broken{x$", "=1+1"]


@pytest.fixture
def page_path(cli, make_scores):
    make_scores(groups=NAMES, **{"../<b>up": 2.0, "=2+2": 1.0}).to_csv("mine.csv")
    classes = [
        {
            "group": group,
            "label": label,
            "arrival_rate": 15,
            "service_rate": 150 - 90 * label,
            "cost": 1 + 9 * label,
        }
        for group in NAMES
        for label in (0, 1)
    ]
    Path("team.yaml").write_text(yaml.dump({"classes": classes}))
    cli("scores=mine.csv", "queue_file=team.yaml", "select.paths=100", "simulate.paths=100")
    return Path("run/report/index.html").resolve()


@pytest.mark.slow
def test_the_report_in_a_browser_with_names_that_look_like_code(cli, page_path):
    figures = page_path.with_name("figures")
    charts = {path.stem for path in figures.glob("*.png")}
    assert (
        charts
        == {path.stem for path in figures.glob("*.pdf")}
        < {path.stem for path in figures.glob("*.csv")}
    )
    cells = {
        c
        for path in Path("run").rglob("*.csv")
        for c in pd.read_csv(path, header=None, dtype=str).stack().dropna()
    }
    assert "'=1+1/toxic" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    assert {path.name for path in Path().iterdir()} == {"mine.csv", "team.yaml", "run"}

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no chromium or google-chrome on the path")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page_path.as_uri()]
        assert page.evaluate("window.ran") is None
        assert NAMES[0] in page.text_content("body")
        assert cli.result("select")["recommended"]["candidate"] in page.inner_text("main")
        assert page.locator("img:visible").count() == 1 and page.locator("table:visible").count() == 0
        for section in page.locator("summary").all():
            section.click()
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth && i.alt).length") == len(
            charts
        )
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            cut_off = "[...document.querySelectorAll('.scroll')].filter(e => e.scrollWidth > e.clientWidth)"
            assert page.evaluate(f"{cut_off}.length") == 0
