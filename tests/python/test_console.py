"""Debian's Chromium, from upload to a published release and a prediction.

With SCREENSHOTS set to a folder, every page is saved there at desktop and at phone width.
"""

import json
import os
import shutil

import pytest
from conftest import KEY, SHARED, herdstep
from playwright.sync_api import expect, sync_playwright

SCRIPT = "<script>alert(1)</script>"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}


class Visit:
    def __init__(self, page):
        self.page = page

    def look(self, name):
        """No page may be wider than its window, or have a control without a label."""
        self.page.wait_for_load_state()
        unlabelled = "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]"
        assert self.page.evaluate(f"{unlabelled}.every(c => c.labels.length || c.ariaLabel)"), name
        for label, size in (("phone", PHONE), ("desktop", DESKTOP)):
            self.page.set_viewport_size(size)
            if folder := os.environ.get("SCREENSHOTS"):
                self.page.screenshot(path=f"{folder}/{name}-{label}.png", full_page=True)
            assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth"), f"{name}, {label}"

    def follow(self, name):
        self.page.get_by_role("link", name=name, exact=True).first.click()
        self.page.wait_for_load_state()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).first.click()
        self.page.wait_for_load_state()

    def fill(self, label, text):
        self.page.get_by_label(label, exact=True).fill(text)

    def tick(self, group, *names):
        for name in names:
            self.page.get_by_role("group", name=group).get_by_label(name).first.check()

    def finish(self, button):
        self.press(button)
        self.follow("Open the result")

    def sees(self, text):
        expect(self.page.locator("main")).to_contain_text(text)

    def drop(self, zone, *files):
        script = """([zone, files]) => {
            const dataTransfer = new DataTransfer();
            files.forEach(([name, text]) => dataTransfer.items.add(new File([text], name)));
            document.querySelector(zone).dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }"""
        self.page.evaluate(script, [zone, [[path.name, path.read_text()] for path in files]])


@pytest.fixture
def visit(service):
    errors = []

    def refuse_outside(route):
        errors.append(route.request.url)
        route.abort()

    def note(message):
        # The browser itself reports the 422 with which a wrong file or form is answered.
        if message.type == "error" and "status of 422" not in message.text:
            errors.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-proxy-server"])
        page = browser.new_context(base_url=service.url, viewport=DESKTOP).new_page()
        page.set_default_timeout(60_000)
        expect.set_options(timeout=30_000)
        page.route(lambda url: not url.startswith(service.url), refuse_outside)
        page.on("console", note)
        page.on("pageerror", errors.append)
        page.on("dialog", lambda dialog: dialog.accept() if dialog.type == "confirm" else errors.append(dialog.message))
        yield Visit(page)
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/last.png")
    assert errors == []


def upload(visit, herd):
    visit.follow("Data")
    visit.look("data")
    (herd / "loop.csv").write_text("id,sire,dam\na,b,0\nb,a,0\nc,x,0\nc,y,0\n")
    visit.drop("#pedigree", herd / "loop.csv")
    expect(visit.page.locator("#outcome tbody tr")).to_have_count(2)
    visit.look("refused-upload")
    visit.drop("#pedigree", herd / "pedigree.csv")
    visit.sees("How the first rows were read")
    visit.look("pedigree")
    visit.follow("Upload more")
    visit.page.locator("#phenotypes input").set_input_files(herd / "phenotypes.csv")
    visit.page.locator("#phenotypes button").click()
    visit.follow("Upload more")
    visit.drop("#genotypes", herd / "genotypes.txt", herd / "genotypes.map")
    visit.sees("Call rate")
    visit.look("genotypes")


def evaluate(visit):
    visit.follow("Build a model")
    visit.look("new-run")
    visit.press("Choose the columns")
    visit.fill("Name of this run", "Pedigree only")
    visit.tick("Traits", "trait1", "trait2")
    visit.tick("Fixed classes", "herd_year", "season")
    visit.tick("Covariates", "age")
    visit.finish("Estimate the variances")
    visit.look("variances")
    visit.follow("Evaluate with these")
    visit.finish("Evaluate")
    visit.follow("Run again")
    visit.fill("Name of this run", "April")
    visit.tick("Genotypes", "genotypes.txt")
    visit.finish("Check without solving")
    visit.look("dry-run")
    visit.follow("Back to the model")
    visit.fill("Residual covariance", "1 2\n2 1")
    visit.press("Evaluate")
    expect(visit.page.locator(".field:has([aria-invalid])")).to_contain_text("not positive definite")
    visit.look("model")
    visit.fill("Residual covariance", "0.7 0.14\n0.14 0.7")
    visit.press("Edit as JSON")
    visit.look("request")
    visit.press("Evaluate")
    visit.sees("Open the result")
    visit.look("job")
    visit.follow("Open the result")


def follow_up(visit):
    visit.follow("Reliabilities")
    visit.finish("Compute reliabilities")
    visit.look("reliabilities")
    visit.follow("← The evaluation")
    visit.follow("Deregress")
    visit.finish("Deregress")
    visit.look("proofs")
    visit.follow("← The evaluation")
    visit.follow("Validate")
    visit.fill("The records' column that tells the time", "year")
    visit.fill("Later records are those after", "2023")
    visit.finish("Validate")
    visit.look("validation")
    visit.follow("← The evaluation")
    visit.look("evaluation")
    visit.follow("Compare")
    visit.press("Compare")
    visit.sees("The animals that moved most")
    visit.look("comparison")
    visit.follow("← The evaluation")
    visit.follow("Export")
    visit.look("export")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("button", name="Export").click()
    exported = download.value.path().read_text()
    assert exported.startswith("\ufeff") and len(exported.splitlines()) == 3001

    # A browser shows no headers, so warnings get a page, and the download follows.
    visit.page.get_by_label("300 values").check()
    codes = {"Breed": "HOL", "Population": "NLD", "Code of trait1": "mil", "Or make identifiers: breed": "HOL"}
    for label, code in (codes | {"Or make identifiers: country": "NLD"}).items():
        visit.page.get_by_label(label, exact=True).fill(code)
    with visit.page.expect_download() as download:
        visit.page.get_by_role("button", name="Export").click()
    visit.sees("File 300 is for values free of genomic information")
    visit.look("export-warnings")
    assert download.value.suggested_filename.endswith(".zip")
    visit.follow("← The evaluation")


def sign_in(visit, key):
    visit.page.goto("/")
    visit.fill("Key", key)
    visit.look("sign-in")
    visit.page.keyboard.press("Enter")
    expect(visit.page.locator("nav a").first).to_be_visible()


def test_from_upload_to_a_release_and_a_prediction(visit, service, herd):
    sign_in(visit, KEY)
    upload(visit, herd)
    evaluate(visit)
    follow_up(visit)
    visit.follow("Publish")
    visit.fill("Release", "april")
    visit.fill("Genetic base: born from (year)", "2020")
    visit.look("publish")
    visit.press("Publish")
    visit.sees("born from 2020")
    for section in ("Herdstep", "Jobs", "Results", "Releases", "Keys"):
        visit.follow(section)
        visit.look(f"section-{section.lower()}")
    visit.fill("Name", "The portal")
    visit.press("Make the key")
    secret = visit.page.locator("#secret").inner_text()
    visit.press("Sign out")

    sign_in(visit, secret)
    visit.follow("april")
    assert visit.page.locator("nav a").all_inner_texts() == ["Releases"]
    visit.look("release")
    visit.follow("Ranking")
    visit.page.get_by_label("Sex", exact=True).select_option("male")
    visit.fill("Reliability (0–1) from", "0.5")
    visit.press("Show")
    visit.look("ranking")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("link", name="This ranking").click()
    first = download.value.path().read_text().splitlines()[1].split(",")
    assert first[1] == visit.page.locator("tbody a").first.inner_text()
    visit.page.locator("tbody a").first.click()
    visit.sees("april v1")
    visit.look("animal")
    visit.follow("← The release")
    visit.follow("Predict")
    calf = json.loads((herd / "calf.json").read_text())
    expected = service.post("/v1/releases/april/predictions", json=calf).json()["predictions"][0]["values"][0]
    for label, name in (("Sire, if known", "sire"), ("Dam, if known", "dam"), ("Genotype", "genotype")):
        visit.fill(label, calf["animals"][0][name])
    visit.press("Predict")
    shown = visit.page.locator("#predictions td.number").first.inner_text().replace("−", "-")
    assert float(shown) == pytest.approx(expected["ebv"], rel=0.06)
    visit.look("prediction")
    visit.drop("#batch", herd / "genotypes.txt", herd / "genotypes.map")
    expect(visit.page.locator("#predictions > div tbody tr")).to_have_count(1000)


def test_markup_in_names_stays_text_and_a_release_rolls_back(visit, service, herd):
    for name, old in (("pedigree.csv", "A0001500"), ("genotypes.txt", "A0001500"), ("phenotypes.csv", "trait1")):
        (herd / name).write_text((herd / name).read_text().replace(old, SCRIPT))
    (herd / "genotypes.map").write_text((herd / "genotypes.map").read_text().replace(" 1 ", " <script> "))
    request = service.upload_herd(herd) | {"name": SCRIPT}
    request["model"]["traits"][0] = SCRIPT
    evaluation = service.finish("evaluations", request)
    service.put("/v1/releases/r", json={"evaluation": evaluation}).raise_for_status()
    sign_in(visit, KEY)
    visit.follow(SCRIPT)
    assert "<script>" in [text.strip() for text in visit.page.locator("svg text").all_text_contents()]
    expect(visit.page.locator("figcaption").first).to_have_text(f"Genetic trend: {SCRIPT}")
    expect(visit.page.locator("main script")).to_have_count(0)
    visit.fill("Part of a name or an identifier", SCRIPT)
    visit.press("Find")
    expect(visit.page.locator("h1")).to_have_text(SCRIPT)
    visit.follow("r v1")
    visit.press("Roll back")
    visit.sees("No version of this release is shown")


def test_a_test_day_model_and_a_threshold_trait_are_built_in_the_form(visit, service, tmp_path):
    herd = tmp_path / "cows"
    size = "--animals 800 --genotyped 100 --snps 300 --model test-day --traits 2 --categories 3"
    herdstep("simulate", "--out", herd, *size.split(), check=True)
    service.upload_herd(herd)
    sign_in(visit, KEY)
    visit.follow("New run")
    visit.press("Choose the columns")
    visit.tick("Traits", "trait1")
    visit.tick("One more fixed class, from the interaction of", "herd_year", "season")
    visit.page.get_by_label("A curve along").select_option("days_in_milk")
    visit.page.get_by_label("Residual classes").select_option("stage")
    for label, text in {
        "Its first and last day, or its knots": "5 305",
        "Legendre order of the animals' curves": "1",
        "Legendre order of the mean curve": "4",
        "Their levels with a covariance of their own": "early",
        "Genetic covariance": "0.5 0.1\n0.1 0.1",
        "Residual covariance": "0.5",
        "Indexes": "milk305, trait1, 1",
    }.items():
        visit.fill(label, text)
    visit.press("Update the form")
    visit.fill("Residual covariance of early", "0.8")
    visit.press("Update the form")
    expect(visit.page.locator("figcaption")).to_have_text(
        ["Mean curve: trait1", "Heritability along the curve: trait1"]
    )
    visit.look("curve-model")
    visit.finish("Evaluate")
    visit.sees("Genetic trend: milk305")
    visit.sees("Heritability along the curve")
    visit.look("curve-evaluation")

    visit.follow("Run again")
    expect(visit.page.get_by_label("Residual covariance of early")).to_have_value("0.8")
    visit.page.get_by_role("group", name="Traits").get_by_label("trait1").uncheck()
    for label in ("A curve along", "Residual classes"):
        visit.page.get_by_label(label).select_option("")
    visit.page.get_by_label("A threshold trait").select_option("trait2")
    for label, text in {"Its categories": "1\n2\n3", "Genetic covariance": "0.3", "Indexes": ""}.items():
        visit.fill(label, text)
    visit.finish("Evaluate")
    visit.sees("Threshold to the next")
    visit.page.locator("tbody a").first.click()
    visit.sees("Progeny: 1 ")
    visit.look("chances")


def test_two_chips_are_imputed_and_a_calf_is_predicted_from_the_smaller(visit, service, tmp_path):
    herd = tmp_path / "herd"
    herdstep("simulate", "--out", herd, *"--animals 500 --genotyped 260 --sparse 60 --snps 3000".split(), check=True)
    request = service.upload_herd(herd) | {"impute": False}
    sparse = [herd / "sparse.txt", herd / "sparse.map"]
    service.upload("genotypes", *sparse).raise_for_status()
    earlier = service.finish("evaluations", request)

    sign_in(visit, KEY)
    visit.follow("Data")
    visit.look("two-chips")
    visit.follow("Impute them to one")
    visit.tick("The other batches", "sparse.txt")
    visit.look("impute")
    visit.finish("Impute")
    visit.sees("Accuracy of the imputation")
    visit.look("imputation")
    visit.follow("The imputed genotypes")
    visit.look("imputed-genotypes")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("link", name="VCF").click()
    assert download.value.path().read_text().startswith("##fileformat=VCF")

    visit.page.goto(f"/model?evaluations={earlier}")
    visit.tick("Genotypes", "sparse.txt")
    visit.page.get_by_label("Impute", exact=True).select_option(label="To the chip of genotypes.txt")
    visit.look("model-with-two-chips")
    visit.finish("Evaluate")
    visit.sees("Accuracy of the imputation")
    visit.follow("Predict")
    sparse[0].write_text("".join(sparse[0].read_text().splitlines(keepends=True)[:3]))
    choose(visit, "#batch", *sparse)
    visit.sees("of its calls were imputed")
    visit.look("imputed-calves")


def split_off_a_month(herd):
    """Takes the last lines of the herd's files for a month's, and gives the animals names."""
    rows = (herd / "pedigree.csv").read_text().splitlines()
    named = [f"{row},{f'Larkfield Lantern {at}' if at else 'Name'}\n" for at, row in enumerate(rows)]
    (herd / "pedigree.csv").write_text("".join(named))
    (herd / "month.map").write_text((herd / "genotypes.map").read_text())
    month = [herd / "month.map"]
    for name, new, header in (
        ("pedigree.csv", "a.csv", 1),
        ("phenotypes.csv", "b.csv", 1),
        ("genotypes.txt", "month.txt", 0),
    ):
        lines = (herd / name).read_text().splitlines(keepends=True)
        (herd / name).write_text("".join(lines[:-20]))
        (herd / new).write_text("".join(lines[:header] + lines[-20:]))
        month.append(herd / new)
    return month


def make_a_routine(visit):
    visit.follow("Make it a routine")
    visit.fill("Name of the routine", "monthly")
    visit.fill("Release", "dairy")
    visit.tick("What tells one record from another", "animal")
    visit.fill("Genetic base: born from (year)", "2020")
    visit.fill("Percentiles among: born from (year)", "2024")
    visit.page.get_by_text("How the traits are shown").click()
    for label, text in {"Label of trait1": "Milk", "Unit of trait1": "kg", "Decimals of trait2": "0"}.items():
        visit.fill(label, text)
    visit.page.get_by_label("Scale of trait2").select_option("12")
    visit.page.get_by_label("Better in trait2").select_option("lower")
    visit.look("new-routine")
    visit.press("Save the routine")
    visit.finish("Run without new files")
    visit.sees("published as version 1 of dairy")


def read_the_release(visit):
    visit.follow("version 2 of dairy")
    expect(visit.page.locator("main > :nth-child(2) dt")).to_contain_text(["Published", "Version", "Genetic base"])
    visit.look("described-release")
    visit.follow("Percentile bands")
    visit.sees("Among animals born from 2024")
    visit.look("bands")
    visit.follow("← The release")
    visit.follow("Ranking")
    visit.page.get_by_text("Limits on the traits").click()
    visit.fill("trait2 from", "100")
    visit.press("Show")
    assert min(map(int, visit.page.locator("tbody td:nth-child(5)").all_inner_texts())) == 100
    visit.look("limited-ranking")

    visit.follow("← The release")
    visit.follow("Plan matings")
    visit.fill("Sires", "A0001401\nA0001403\nA0001405")
    visit.fill("Dams", "A0001402\nA0001404")
    visit.fill("Only the best so many sires for each dam", "2")
    visit.press("Plan")
    expect(visit.page.locator("#matings tbody tr")).to_have_count(4)
    visit.look("matings")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("button", name="Download").click()
    assert len(download.value.path().read_text().splitlines()) == 5

    visit.follow("← The release")
    visit.fill("Part of a name or an identifier", "lantern 1499")
    visit.press("Find")
    visit.sees("It is new")
    visit.look("new-animal")
    visit.page.set_viewport_size(PHONE)
    percentile = visit.page.locator("#values .percentile").first.bounding_box()
    assert percentile["x"] + percentile["width"] < PHONE["width"] - 16
    visit.page.set_viewport_size(DESKTOP)


def test_a_month_is_one_drop_of_files_and_a_spoilt_one_is_discarded(visit, service, herd):
    month = split_off_a_month(herd)
    evaluation = service.finish("evaluations", service.upload_herd(herd))
    sign_in(visit, KEY)
    visit.page.goto(f"/evaluations/{evaluation}")
    make_a_routine(visit)

    visit.follow("← The routine")
    visit.page.get_by_text("Say what each file is").click()
    (herd / "gone.csv").write_text("\n".join((herd / "phenotypes.csv").read_text().splitlines()[:300]))
    visit.page.get_by_label("Records to remove").set_input_files(herd / "gone.csv")
    visit.look("routine")
    visit.finish("Start the run")
    visit.sees("Held: the records of trait2 went from")
    visit.look("held-run")
    visit.press("Discard")
    visit.sees("discarded by")

    visit.follow("← The routine")
    visit.drop("#month", *month)
    visit.follow("Open the result")
    expect(visit.page.locator(".facts div:has-text('Added') dd")).to_have_text(["20", "20", "20"])
    visit.look("published-run")
    read_the_release(visit)
    assert service.get("/v1/releases/dairy").json()["history"][0]["withheld"] == ["snp_effects", "solutions"]

    visit.follow("← The release")
    visit.follow("Predict")
    choose(visit, "#batch", herd / "month.txt", herd / "month.map")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("link", name="These predictions").click()
    assert download.value.path().read_text().startswith('\ufeffanimal,"Milk, kg",Milk percentile')
    shown = visit.page.locator("#predictions > div tbody tr:nth-child(odd) td:nth-child(3)").all_inner_texts()
    assert {len(value.partition(".")[2]) for value in shown} == {3}
    visit.look("described-predictions")

    visit.page.goto(f"/evaluations/{evaluation}/comparison")
    visit.fill("Or any other", "dairy@2")
    visit.press("Compare")
    visit.page.locator("tbody a").first.click()
    visit.sees("What changed since the earlier evaluation")
    for section in ("Routines", "Herdstep"):
        visit.follow(section)
        visit.look(f"with-routine-{section.lower()}")


def test_a_heading_with_a_line_break_is_checked_updated_and_run_again(visit, service, herd):
    records = (herd / "phenotypes.csv").read_text()
    (herd / "phenotypes.csv").write_text(
        records.replace("trait1", '"Milk\nin kg"').replace("season", '"Test\r\nseason"')
    )
    service.upload_herd(herd)
    service.upload("genotypes", herd / "genotypes.txt", herd / "genotypes.map").raise_for_status()
    sign_in(visit, KEY)
    visit.follow("New run")
    visit.press("Select all")
    visit.sees("2 of 2 chosen")
    visit.look("all-batches")
    visit.press("Choose the columns")
    visit.tick("Traits", "Milk in kg")
    visit.tick("Fixed classes", "herd_year", "Test season")
    visit.finish("Check without solving")
    visit.sees("an evaluation needs them")
    visit.follow("Back to the model")
    expect(visit.page.get_by_label("Genetic covariance")).to_have_value("")
    visit.fill("Genetic covariance", "0.3")
    visit.fill("Residual covariance", "0.7")
    visit.finish("Evaluate")
    expect(visit.page.get_by_text("auto with record-cg")).to_be_hidden()
    visit.follow("Run again")
    expect(visit.page.get_by_role("group", name="Fixed classes").get_by_label("Test season")).to_be_checked()
    visit.finish("Evaluate")

    visit.follow("Data")
    visit.follow("phenotypes.csv")
    visit.follow("Update")
    visit.tick("What tells one record from another", "animal", "Test season")
    visit.look("update")
    header, _, first = (herd / "phenotypes.csv").read_text().partition("trait2\n")
    (herd / "new.csv").write_text(f"{header}trait2\n{first.splitlines()[0].rpartition(',')[0]},7.25\n")
    choose(visit, "#update", herd / "new.csv")
    expect(visit.page.locator("tbody tr").first).to_contain_text("7.25")
    visit.look("updated-records")


def choose(visit, zone, *files):
    visit.page.locator(f"{zone} input").set_input_files(files)
    visit.page.locator(f"{zone} button").click()


@pytest.mark.shared
def test_the_mice_go_through_the_console(visit, service):
    mice = SHARED / "reference/data/mice"
    genotypes = [mice / f"genotypes.{extension}" for extension in ("bed", "bim", "fam")]
    sign_in(visit, KEY)
    for zone, files in [
        ("#pedigree", [mice / "pedigree.csv"]),
        ("#phenotypes", [mice / "phenotypes.csv"]),
        ("#genotypes", genotypes),
    ]:
        visit.follow("Data")
        choose(visit, zone, *files)
        visit.sees("Build a model")
    visit.sees("Call rate")

    datasets = {item["kind"]: item["id"] for item in service.get("/v1/datasets").json()["items"]}
    request = json.loads((SHARED / "reference/cases/predict-mice.json").read_text())["request"]
    evaluation = service.finish("evaluations", request | datasets | {"genotypes": [datasets["genotypes"]]})
    visit.page.goto(f"/evaluations/{evaluation}/predict")
    choose(visit, "#batch", *genotypes)
    animals = len((mice / "genotypes.fam").read_text().splitlines())
    expect(visit.page.locator("#predictions > div tbody tr")).to_have_count(animals * len(request["model"]["traits"]))


def test_a_file_of_200_megabytes_is_uploaded_and_predicted_with_a_progress_bar(visit, service, tmp_path):
    large = tmp_path / "large"
    herdstep("simulate", "--out", large, *"--animals 5000 --genotyped 4000 --snps 50000".split(), check=True)
    files = [large / "genotypes.txt", large / "genotypes.map"]
    assert files[0].stat().st_size > 200e6

    shares = []
    visit.page.expose_function("noteShare", shares.append)
    watch_bars = """() => document.querySelectorAll("progress").forEach((bar) => {
        new MutationObserver(() => bar.checkVisibility() && noteShare(bar.position)).observe(bar, {attributes: true});
    })"""

    def send(zone, outcome):
        shares.clear()
        visit.page.evaluate(watch_bars)
        choose(visit, zone, *files)
        expect(visit.page.locator("main")).to_contain_text(outcome, timeout=120_000)
        assert len({share for share in shares if 0 < share < 1}) >= 2, shares

    # Loopback is so quick that the bar would hardly move.
    network = visit.page.context.new_cdp_session(visit.page)
    conditions = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": 100e6}
    network.send("Network.emulateNetworkConditions", conditions)

    sign_in(visit, KEY)
    visit.follow("Data")
    send("#genotypes", "50,000")
    evaluation = service.finish("evaluations", service.upload_herd(large))
    visit.page.goto(f"/evaluations/{evaluation}/predict")
    send("#batch", "A0005000")
