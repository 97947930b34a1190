"""The sections of the YAML file, and the parsers behind them."""
