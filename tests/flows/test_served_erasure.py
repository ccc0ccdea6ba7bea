"""`optrial forget` reaches the database of a server that is up."""

import pytest
from serving import Served
from support import cli, households, traces, wait_for, weekly

SECRETS = ["P-QUUX", "Zebedee"]


@pytest.mark.long
def test_the_tables_and_logs_that_prefect_keeps_lose_them_too(tmp_path):
    folder = tmp_path / "specs"
    folder.mkdir()
    people = households(12).astype({"household": "str"}).assign(name="someone")
    people.loc[3, ["household", "name"]] = SECRETS
    people.to_csv(folder / "units.csv", index=False)
    weekly(folder / "weekly.yaml", draws=20)
    with Served(folder) as served:
        delivered = served.trigger("weekly")
        assert served.ended(delivered)["type"] == "COMPLETED"
        assert "Zebedee" in str(served.artifacts(delivered))
        people.drop(3).to_csv(folder / "units.csv", index=False)
        assert "P-QUUX" in served.ended(failed := served.trigger("weekly"))["message"]
        wait_for(lambda: not list(folder.glob(".optrial/flows/*")), "the runs to be settled")
        assert "Prefect's database" in cli("forget", "weekly.yaml", "P-QUUX", cwd=folder).stdout
        assert not served.artifacts(delivered) and not served.ended(failed)["message"]
        assert served.ended(served.trigger("weekly"))["type"] == "COMPLETED"
    assert not traces(SECRETS, folder / ".optrial", folder / "weekly.ledger", folder / "results")
