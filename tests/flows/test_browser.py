"""The Prefect UI and the report, in headless Chromium."""

import json
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from serving import Served
from support import QUADRATIC, small_study, wait_for, write_spec

import optrial

pytestmark = pytest.mark.browser


@pytest.fixture
def page():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1300, "height": 1800})
        page.set_default_timeout(60_000)
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        yield page
        browser.close()


@pytest.fixture
def served(tmp_path):
    (tmp_path / "specs").mkdir()
    write_spec(tmp_path / "specs/line.yaml", {"design": QUADRATIC})
    server = Served(tmp_path / "specs")
    server.start()
    yield server
    assert not server.stop()


def test_the_form_starts_a_run_whose_page_shows_the_artifacts(served, page):
    page.goto(f"{served.page}/deployments/deployment/{served.deployment('line')['id']}/run")
    seed, runs = (page.get_by_role("spinbutton").nth(k) for k in range(2))
    seed.fill("3")
    seed.fill("")  # a field that was emptied again must count as not given
    runs.fill("9")
    page.get_by_role("button", name="Submit").click()
    run = wait_for(served.runs, "the run to start", every=1)[0]["id"]
    assert served.ended(run)["type"] == "COMPLETED"
    result = json.loads((served.folder / "results/line/result.json").read_text())
    assert (result["design"]["runs"], result["seed"]) == (9, 0)

    page.goto(f"{served.page}/runs/flow-run/{run}")
    page.get_by_role("tablist").get_by_text("Artifacts").click()
    for key in ("summary", "design", "plots"):
        expect(page.get_by_role("link").filter(has_text=key).last).to_be_visible(timeout=60_000)
    links = {a["key"]: a["id"] for a in served.post("/artifacts/filter")}
    page.goto(f"{served.page}/artifacts/artifact/{links['summary']}")
    expect(page.get_by_text("Make 9 runs").first).to_be_visible(timeout=60_000)
    page.goto(f"{served.page}/artifacts/artifact/{links['plots']}")
    page.wait_for_function(
        "document.querySelector('img[src^=\"data:image/png\"]')?.naturalWidth > 100"
    )


def test_the_report_is_self_contained_and_fits_a_phone(folder, page):
    done, requests = optrial.run(small_study(folder)), []
    page.on("request", lambda request: requests.append(request.url))
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto((done.out / "report.html").resolve().as_uri())
    assert len([url for url in requests if not url.startswith("data:")]) == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length") == 9
