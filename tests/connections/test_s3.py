"""Against moto's S3 server."""

import gzip
import io
import re
from pathlib import Path

import pandas as pd
import pytest
from clinics import clinic
from services import S3
from serving import free_port
from support import ROOT, arms, command, computed, households, traces

import optrial
from optrial import InputError, OptrialError
from optrial.connections import retry
from optrial.connections.sources import Sources
from optrial.spec.base import TableFile

pytestmark = [pytest.mark.service, pytest.mark.usefixtures("folder", "no_plots")]

BUCKET = "wardrecords"


@pytest.fixture(scope="module")
def server():
    with S3() as started:
        started.client.create_bucket(Bucket=BUCKET)
        yield started


@pytest.fixture
def s3(server, monkeypatch):
    for item in server.client.list_objects_v2(Bucket=BUCKET).get("Contents", []):
        server.client.delete_object(Bucket=BUCKET, Key=item["Key"])
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("OPTRIAL_CONNECTION_LAKE", f"s3://{BUCKET}/trial/")
    return server


def upload(s3, path, content):
    body = content if isinstance(content, bytes) else content.to_csv(index=False).encode()
    s3.client.put_object(Bucket=BUCKET, Key=f"trial/{path}", Body=body)


def on_lake(path):
    return {"connection": "lake", "path": path}


def test_the_spec_in_the_manual_sees_each_upload_and_publishes(s3):
    manual = (ROOT / "docs/operations.md").read_text("utf-8")
    spec = next(s for s in re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL) if "lake" in s)
    Path("lake.yaml").write_text(spec)
    people = households(26)
    upload(s3, "enrolled/north.csv", people[:20])
    upload(s3, "enrolled/notes.txt", b"not a table")
    first = arms(optrial.run("lake.yaml")).to_dict()
    upload(s3, "enrolled/east.csv", people[20:].iloc[:, ::-1])
    done = optrial.run("lake.yaml")
    stored = s3.contents(BUCKET)
    allocation = pd.read_parquet(io.BytesIO(stored["trial/allocation.parquet"]))
    assert list(allocation) == ["household", "treated", "probability", "wave"]
    assert dict(allocation.to_numpy()[:, :2]) == arms(done).to_dict()
    assert len(allocation) == 26 and first.items() < arms(done).to_dict().items()
    assert optrial.run("lake.yaml").result["published"]["changed"] == []
    assert s3.contents(BUCKET) == stored and len(stored) == 5
    assert "Verified" in command("verify").stdout
    assert not traces([BUCKET, "opensesame", "AKIA", f":{s3.port}"], ".")


def test_a_file_is_cached_by_content_and_its_version_shows_an_upload(s3, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    address = f"s3://{BUCKET}/trial?key=mine&secret=open+sesame&endpoint_url={s3.endpoint}"
    monkeypatch.setenv("OPTRIAL_CONNECTION_LAKE", address)
    packed = gzip.compress(households(12).to_csv(index=False).encode())
    upload(s3, "units[1].csv.gz", packed)
    source = on_lake("units[1].csv.gz")
    optrial.run(spec := clinic(units=source))
    version = Sources(Path()).versions(TableFile(**source))
    assert version == Sources(Path()).versions(TableFile(**source))
    assert not computed(optrial.run(spec).result)
    upload(s3, "units[1].csv.gz", packed[:-9])
    assert version != Sources(Path()).versions(TableFile(**source))
    with pytest.raises(InputError, match=r"lake/units\[1\]\.csv\.gz cannot be unpacked"):
        optrial.run(spec)


def test_somebody_elses_object_stops_the_whole_publication(s3):
    upload(s3, "units.csv", households(12))
    before = s3.contents(BUCKET)
    publish = {"connection": "lake", "tables": {"balance": "b[1].csv", "assignment": "units.csv"}}
    with pytest.raises(OptrialError, match=r"units\.csv on the connection `lake` was not made"):
        optrial.run(clinic(units=on_lake("units.csv"), top={"publish": publish}))
    assert s3.contents(BUCKET) == before
    publish["tables"]["assignment"] = "arms.csv"
    optrial.run(clinic(units=on_lake("units.csv"), top={"publish": publish}))
    assert {"trial/b[1].csv", "trial/arms.csv"} < s3.contents(BUCKET).keys()


def test_failures_are_named_without_the_address_and_only_an_outage_is_retried(
    s3, monkeypatch, capsys
):
    monkeypatch.setattr(retry, "PAUSES", [0.01, 0.01])
    for path, message in {"units.csv": "no such file", "*.csv": "No file matches"}.items():
        with pytest.raises(InputError, match=message):
            optrial.run(clinic(units=on_lake(path)))
    households(12).to_csv("units.csv", index=False)
    publish = {"publish": {"connection": "lake", "tables": {"assignment": "arms.csv"}}}
    monkeypatch.setenv("OPTRIAL_CONNECTION_LAKE", f"s3://{BUCKET}2")
    with pytest.raises(OptrialError, match="no such file or folder"):
        optrial.run(clinic(units="units.csv", top=publish))
    assert len(s3.client.list_buckets()["Buckets"]) == 1
    assert "Trying again" not in capsys.readouterr().err
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(OptrialError, match="could not be reached"):
        optrial.run(clinic(units=on_lake("units.csv")))
    said = capsys.readouterr().err
    assert said.count("Trying again") == 2 and "127.0.0.1" not in said
    assert not traces([BUCKET, "127.0.0.1"], ".")
