"""The report: charts from stored results, and the page that holds them."""
