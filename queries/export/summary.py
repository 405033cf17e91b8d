"""The day in figures, per minute and per market, for the report and the workbook."""

from importlib.resources import files

from queries.export.day import Day


def prepare(day: Day) -> None:
    """Creates the tables `day_minutes` and `day_markets`."""
    venues, symbols = [venue for venue, _ in day.markets], [symbol for _, symbol in day.markets]
    day.connection.execute(
        "CREATE TABLE day_chosen AS SELECT unnest(?::VARCHAR[]) AS venue, unnest(?::VARCHAR[]) AS symbol",
        [venues, symbols],
    )
    day.connection.execute(files(__package__).joinpath("summary.sql").read_text())
