from types import SimpleNamespace

from pipeline.report.selection import seeds_table

SPREAD = {"mean": 1.5, "sd": 0.25}


def table_of(**summary):
    return seeds_table(SimpleNamespace(seeds=[{"seeds": 2, "regret": SPREAD} | summary], is_held_out=True))


def test_bins_show_their_regret_by_age_and_not_by_length():
    table = table_of(name="erm@bins", test_regret=SPREAD, test_regret_age={"mean": 1.25, "sd": 0.5})
    shown = dict(zip(table.headers, table.rows[0], strict=True))
    assert shown["test regret by age"] == "1.250 ± 0.500" and "test regret by length" not in shown
    headers, (row,) = table.as_csv()
    exported = dict(zip(headers, row, strict=True))
    assert (exported["test regret by age"], exported["test regret by length"]) == (1.25, None)


def test_a_summary_that_was_stored_with_fewer_keys_is_shown():
    assert table_of(name="erm@0.5", test_regret=None).rows == [("erm@0.5", 2, "1.500 ± 0.250")]
