"""Commands that look at data and change nothing: fit, backtest, prices, plan, report, history."""
