"""Present a run's results, in the terminal and as an HTML page.

    findings.py ──→ topic modules ──→ plain data (content.py) ──→ terminal.py, page.py

`findings.py` gathers the stored results. Each topic module (rule, savings, staffing, replay, drift,
selection, policies, triage, classifiers, paper_figures, reproduction) turns them into sentences, tables and
charts, and `summary.py` picks the few that make the decision. Only the two renderers print or draw.

To add a chart, write a function in its topic's module that yields a `Chart`, list it in that module's
`section`, and raise the revision of `report` in `pipeline/run/stored.py`. The page then shows it, with a PNG,
a PDF and a CSV under its `name`, which must be new. A chart in which nothing differs is left out.

A new topic is also listed in `page.py`, and a new kind of chart is drawn in `charts.py`.
"""
