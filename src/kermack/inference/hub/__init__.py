"""Forecast hubs: hubverse files in and out, their scores, and backtests.

`forecasts` and `truth` read, `quantiles` and `wis` judge, and `scoring` joins them. `origins`
makes the forecasts that `submitting` and `backtesting` hand to `files`. `validation` holds a file
to the rules that `schema` reads from a hub's tasks.json.
"""
