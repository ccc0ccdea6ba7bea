"""The Prefect UI and the report, in headless Chromium."""

import os
import re
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright
from serving import Served
from support import QUADRATIC, cli, households, small_study, wait_for, write_spec

import optrial

pytestmark = pytest.mark.browser
ODD = "ab_test *c* <b>x</b> [l](u) & `q` _u_ 1|2 &amp;"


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
    households(16).to_csv(tmp_path / "specs/units.csv", index=False)
    assign = {"units": "units.csv", "id": "household", "model": "age"}
    write_spec(tmp_path / "specs/ab_test.yaml", {"assign": assign})
    write_spec(tmp_path / "specs/odd.yaml", {"name": ODD, "design": QUADRATIC})
    server = Served(tmp_path / "specs")
    server.start()
    yield server
    assert not server.stop()


def test_from_the_form_to_the_report_and_the_assignment(served, page):
    page.goto(f"{served.page}/v2/deployments/deployment/{served.deployment('ab_test')['id']}/run")
    page.get_by_label("Runs").fill("3")
    page.get_by_label("Runs").fill("")  # a field that was emptied again must count as not given
    page.get_by_label("Max Treated").fill("5")
    page.get_by_role("button", name="Submit").click()
    run = wait_for(served.runs, "the run to start", every=1)[0]["id"]
    assert served.ended(run)["type"] == "COMPLETED"

    page.goto(f"{served.page}/v2/runs/flow-run/{run}")
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("summary", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("link", name="assignment.csv").first.click()
    assert pd.read_csv(download.value.path())["treated"].sum() == 5
    page.get_by_role("link", name="Open the report").first.click()
    heading = page.get_by_role("heading", name="How these results were made")
    expect(heading).to_be_visible(timeout=60_000)
    assert page.evaluate("document.images[0].naturalWidth") > 100
    assert page.evaluate("fetch('/api/health').then(() => 'reached', () => 'barred')") == "barred"

    page.goto(served.page + served.links(run)["Files and stages"])
    page.get_by_role("link", name="assign.test").click()
    expect(page.get_by_role("cell", name=str(households()["household"][0])).first).to_be_visible()

    cli("run", "odd.yaml", cwd=served.folder)
    odd = {a["key"]: a["id"] for a in served.artifacts(served.runs()[-1]["id"])}
    for version in ("", "/v2"):
        page.goto(f"{served.page}{version}/artifacts/artifact/{odd['summary']}")
        expect(page.get_by_role("heading", name=ODD, exact=True)).to_be_visible(timeout=60_000)
    page.goto(f"{served.page}/v2/artifacts/artifact/{odd['plots']}")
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
