"""What a reproduction's report holds, and that its figures are the results' own."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from pipeline.report.content import Axis, Chart, Series

pytestmark = pytest.mark.usefixtures("without_drawing")


def numbered(cli):
    titles = [item["title"] for item in cli.result("report")["contents"]]
    return [title.partition(".")[0] for title in titles if re.match(r"(Figure|Table) \d", title)]


def missing(cli):
    """The command that the page gives for each figure that it lacks."""
    entries = re.findall(r"<p>(Figure [^<]*)</p>\s*<p><code>\S*pcmu (.*?)</code>", cli.page())
    return {
        number: shlex.split(command)
        for figures, command in entries
        for number in re.findall(r"Figure \w+", figures)
    }


@pytest.mark.slow
def test_the_papers_figures_come_once_in_its_order_and_the_index_makes_the_rest(cli):
    output = cli("experiment=tables", "simulate.paths=50", "other_queues=[]")
    assert f"{cli.result('simulate')['savings']['paper_rule']['saving']:.1%} less" in " ".join(output.split())
    first = ["Figure 4a", "Figure 4b", "Figure 5a", "Figure 8a", "Figure 8b", "Table 3", "Table 4"]
    assert numbered(cli) == first
    curves = pd.read_csv("run/report/figures/figure_5a.csv").groupby("series")["cumulative cost"].last()
    costs = {r["policy"]: r["cost"] for r in cli.result("simulate")["results"] if r["candidate"] == "erm@0.5"}
    names = {"Oracle Gcμ": "oracle", "Pcμ": "pcmu", "Naive Gcμ": "naive"}
    assert curves.to_dict() == pytest.approx({name: costs[policy] for name, policy in names.items()})
    titles = {item["name"]: item["title"] for item in cli.result("report")["contents"]}
    assert f"{1 - costs['pcmu'] / costs['naive']:.1%} less" in titles["figure_5a"]
    best = cli.result("simulate")["savings"][cli.result("simulate")["baseline"]]
    assert f"{best['saving']:.1%} less" in titles["costs"]
    workloads = pd.read_csv("run/report/figures/figure_4b.csv").groupby("series").workload.last()
    assert sorted(workloads) == pytest.approx([0, 0, 1, 1])  # as its title says

    cli("stage=report")  # the commands then come from the folder
    assert missing(cli)["Figure 7a"] == missing(cli)["Figure 10a"] == ["experiment=paper"]
    cli(*missing(cli)["Figure 6"])
    assert numbered(cli) == [*first[:3], "Figure 5b", "Figure 5c", "Figure 6", *first[3:]]
    assert not Path("run/select/replaced").exists()


def test_the_recommended_row_leads_and_intervals_lie_where_they_are(cli, mine):
    output = cli("stages=[select,report]", *mine, "thresholds=[0,0.5,1]", "simulate.paths=50")
    result = cli.result("select")
    rows = {row["name"]: row for row in result["candidates"]}
    shown = [line.split() for line in output.splitlines() if re.match(r" +(good|poor)@\S+ ", line)]
    best = result["recommended"]["candidate"]
    assert shown[0][:3] == [best, "recommended", f"{rows[best]['cv_regret']:.4f}"]
    held_out = [rows[cells[0]]["cv_regret"] for cells in shown]
    assert held_out == sorted(held_out) and len(shown) == 4  # thresholds 0 and 1 sort nothing

    for name, key in (("regret", "interval"), ("regret_gaps", "gap_interval")):
        drawn = pd.read_csv(f"run/report/figures/{name}.csv").dropna().set_index("candidate")
        assert len(drawn) > 2
        for candidate, row in drawn.iterrows():
            assert [row["interval from"], row["interval to"]] == pytest.approx(rows[candidate][key])
    assert numbered(cli) == []


@pytest.mark.parametrize(
    ("kind", "values", "is_informative"),
    [
        ("lines", [[0.4], [0.7]], False),
        ("lines", [[1.5, 1.5]], False),
        ("dots", [[None, 1.2]], False),
        ("differences", [[0.0, 0.0]], False),
        ("differences", [[0.3]], True),
        ("lines", [[0.4, 0.7]], True),
    ],
)
def test_a_chart_with_nothing_to_show_is_known(kind, values, is_informative):
    series = [Series("", range(len(y)), y) for y in values]
    assert Chart("", "", kind, Axis(""), Axis(""), series).is_informative() == is_informative
