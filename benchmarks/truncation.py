"""How well the propagation's error bar covers, on circuits that it was not fitted to."""

from calibration import outcomes, table
from truncation_runs import indicators, ladder, recordings

if __name__ == "__main__":
    cases, runs = recordings("report", __doc__)
    found = outcomes(cases, [ladder(indicators(own)) for own in runs])
    print(f"{len(cases)} cases, of which {len({own.name for own in found})} are truncated")
    print(table(found))
